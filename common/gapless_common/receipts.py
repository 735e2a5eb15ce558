"""The receipt of a message that has no time of its own, and that another subscription may have brought as well.

It is stored in `other_time`. From the top: a signature, 31 bits for the subscription, one that says whether the
subscription's holder is new, and 16 for the server's number of the message, which is 0 if it has none to rely on.
"""

import numpy as np
from numpy.typing import NDArray

# A holder is new for this long. An edit leaves the old filter in place for about five seconds.
NEW_SECONDS = 30

_SIGNATURE = 0x4D
_NEW = 1 << 16
_NUMBER = _NEW - 1
_STREAM = (1 << 31) - 1

Receipts = NDArray[np.int64]


def make_receipt(stream: int, number: int, *, new: bool) -> int:
    return _SIGNATURE << 48 | (stream & _STREAM or 1) << 17 | _NEW * new | number


def streams(receipts: Receipts) -> Receipts:
    """0 for a receipt of any other form."""
    return np.where(receipts >> 48 == _SIGNATURE, receipts >> 17 & _STREAM, 0)


def numbers(receipts: Receipts) -> Receipts:
    """A receipt of any other form is the server's number itself."""
    return np.where(receipts >> 48 == _SIGNATURE, receipts & _NUMBER, receipts)


def from_new_holders(receipts: Receipts) -> NDArray[np.bool_]:
    found: NDArray[np.bool_] = (receipts >> 48 == _SIGNATURE) & (receipts & _NEW != 0)
    return found
