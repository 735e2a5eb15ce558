"""Samples in order of time, from both tiers, in bounded memory.

Blocks and row groups are loaded in the order in which they begin, and whatever lies before the next one is given out.
All samples of one time leave together. So when compaction moves something, or the merge buffer is full, the scan
starts afresh from the time that it has reached.
"""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import suppress

from gapless_archive.model.errors import Moved
from gapless_archive.model.tier import Scan, ScanRange
from gapless_archive.query.merge_buffer import MergeBuffer
from gapless_archive.query.tiers import Tiers
from gapless_common.samples import Samples

# The first loads are small, since many reads want only a few samples.
_FIRST_LOAD_BYTES = 1 << 20
LOAD_BYTES = 6 << 20


async def scan(tiers: Tiers, wanted: Scan) -> AsyncGenerator[Samples]:
    first, last = wanted.first, wanted.last
    while first <= last and len(wanted.selection.positions):
        left, budget = ScanRange(first, last, backwards=wanted.backwards), _FIRST_LOAD_BYTES
        with suppress(Moved):
            # In one snapshot each sample is in exactly one tier.
            async with tiers.database.snapshot() as snapshot:
                cursors = [await tier.cursor(snapshot, wanted, left) for tier in tiers.oldest_first]
            buffer = MergeBuffer(left)
            while left.reached <= left.limit:
                if (cursor := min(cursors, key=lambda each: each.next_key())).next_key() <= left.limit:
                    buffer.add(await cursor.load(budget))
                budget = min(4 * budget, LOAD_BYTES)
                complete_before = min(left.limit + 1, *(each.next_key() for each in cursors))
                for chunk in await asyncio.to_thread(buffer.take_before, complete_before):
                    yield chunk
        first, last = (first, ~left.reached) if wanted.backwards else (left.reached, last)
