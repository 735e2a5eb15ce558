"""The rules that find a copy by looking at the samples around it. Reads and compaction apply all that are listed here.

The other rules are built in: `ordering` drops exact copies, and `holders` and `retimed_copies` choose between holders.
"""

from collections.abc import Callable
from typing import NamedTuple

from gapless_archive.dedup import redelivery
from gapless_archive.dedup.twins import TWIN_NS
from gapless_archive.model.columns import Column, Mask
from gapless_archive.model.rows import is_retained
from gapless_common import receipts
from gapless_common.samples import Rows


class Rule(NamedTuple):
    # Which samples may be copies. It is given only those with an `other_time`, so that most cost nothing.
    suspects: Callable[[Rows], Mask]
    # How far before and after them it looks.
    before: int
    after: int
    # From the digests of the suspects and of their channels' samples in that time, which suspects are copies.
    copies: Callable[[Column, Column], Mask | list[bool]]


RULES = (
    Rule(redelivery.is_numbered_repeat, redelivery.LOOK_BACK_NS, TWIN_NS, redelivery.unacknowledged),
    Rule(
        lambda rows: receipts.from_new_holders(redelivery.receipts_of(rows)),
        2 * TWIN_NS,
        2 * TWIN_NS,
        redelivery.brought_by_another_filter,
    ),
    Rule(is_retained, redelivery.LOOK_BACK_NS, 0, redelivery.retained_again),
)
