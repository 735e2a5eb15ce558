"""Finds the recent samples that are duplicates: it fetches what the rules in `dedup` need, and applies them.

Only samples in PostgreSQL can be duplicates. Compaction leaves those out of its files.
"""

import asyncio
import time
from collections import defaultdict

import numpy as np

from gapless_archive.channels.spans import contested_spans, load_handovers
from gapless_archive.dedup.contests import (
    Contest,
    Decision,
    awaiting_a_holder,
    by_position,
    contests_of,
    copied_initials,
    decide,
    in_own_gaps,
    mark_strays,
    unsettled,
)
from gapless_archive.dedup.digests import DIGEST, digests_of
from gapless_archive.dedup.holders import PER_HOLDER, Overlap, work_out
from gapless_archive.dedup.ordering import by_channel, last_of_each
from gapless_archive.dedup.retimed_copies import retimed_copies, time_around
from gapless_archive.dedup.rules import RULES
from gapless_archive.model.columns import Column, Mask, stable_order
from gapless_archive.model.errors import DamagedFile
from gapless_archive.model.results import EARLIEST, Handover, Span
from gapless_archive.model.rows import Selection, arrivals, owners
from gapless_archive.model.tier import Scan
from gapless_archive.query.scan import scan
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import blocks_with
from gapless_common.samples import Flag, Samples

# A source's clock may be ahead by half an hour before its samples are re-timed.
_SKEW_NS = 3600 * 10**9


class Deduplicator:
    """For one read or one compaction, in which each handover is worked out once."""

    def __init__(self, tiers: Tiers, *, defers_damage: bool = False) -> None:
        """`defers_damage`: what a damaged file might decide about is undecided, where a read would fail."""
        self._tiers = tiers
        self._deferred = (DamagedFile,) if defers_damage else ()
        self._worked_out: dict[tuple[int, int], Handover] = {}
        # Those that compaction must store with the files that rest on them.
        self.final: dict[tuple[int, int], Handover] = {}

    async def duplicates(self, selection: Selection, samples: Samples) -> Mask:
        return (await self.judge(selection, samples)).duplicates

    async def judge(self, selection: Selection, samples: Samples) -> Decision:
        """`channel` is the position and the session. Raises Moved."""
        decision, contested = await self._by_rules(selection, samples)
        if not contested:
            return decision
        places = np.flatnonzero((samples.rows["flags"] & Flag.RETIMED != 0) & ~decision.duplicates)
        positions, sessions = (column[places] for column in owners(samples.rows))
        if len(places := places[np.isin(positions, list(contested)) & (sessions != 0)]):
            try:
                decision.duplicates[places] = await self._retimed_copies(selection, samples[places], contested)
            except self._deferred:
                decision.undecided[places] = True
        return decision

    async def _retimed_copies(self, selection: Selection, samples: Samples, spans: dict[int, list[Span]]) -> Mask:
        suspects, around = digests_of(samples), [np.zeros(0, DIGEST)]
        uncovered = await asyncio.to_thread(in_own_gaps, samples, spans)

        async def take_recent(selection: Selection, recent: Samples) -> Mask:
            """Here they still have their sessions, which a scan does not give out."""
            around.append(digests_of(recent[~(await self._by_rules(selection, recent))[0].duplicates]))
            return np.ones(len(recent), bool)

        wanted = Scan(selection.only(suspects["position"]), *time_around(suspects, uncovered), False, take_recent)
        async for flushed in scan(self._tiers, wanted):
            around.append(digests_of(flushed))
        return await asyncio.to_thread(retimed_copies, suspects, uncovered, np.concatenate(around))

    async def _by_neighbours(self, selection: Selection, samples: Samples) -> Mask:
        duplicates, marked = np.zeros(len(samples), bool), np.flatnonzero(samples.rows["other_time"])
        rows = samples.rows.take(marked)
        for rule in RULES:
            if len(places := marked[rule.suspects(rows)]):
                suspects = digests_of(samples[places])
                first, last = int(suspects["time"].min()) - rule.before, int(suspects["time"].max()) + rule.after
                chunks = scan(self._tiers, Scan(selection.only(suspects["position"]), first, last))
                around = [np.zeros(0, DIGEST)] + [digests_of(chunk) async for chunk in chunks]
                duplicates[places] |= rule.copies(suspects, np.concatenate(around))
        return duplicates

    async def _by_rules(self, selection: Selection, samples: Samples) -> tuple[Decision, dict[int, list[Span]]]:
        """With the spans of the channels that have had more than one holder."""
        try:
            decision = Decision(await self._by_neighbours(selection, samples), np.zeros(len(samples), bool))
        except self._deferred:
            decision = Decision(np.zeros(len(samples), bool), samples.rows["flags"] & Flag.REDELIVERED != 0)
        per_holder = np.flatnonzero(samples.rows["flags"] & PER_HOLDER)
        if not len(per_holder := per_holder[owners(samples.rows)[1][per_holder] != 0]):
            return decision, {}
        copied = await asyncio.to_thread(copied_initials, samples, per_holder)
        decision.duplicates[copied] = True
        per_holder = await asyncio.to_thread(unsettled, samples, per_holder[~decision.duplicates[per_holder]], copied)
        now = time.time_ns()
        if not len(per_holder) or not (spans := await self._contested(selection, samples, per_holder, now)):
            return decision, {}
        decision.undecided[await asyncio.to_thread(awaiting_a_holder, samples, per_holder, spans, now)] = True
        stored = await load_handovers(self._tiers.database, spans.values())
        await asyncio.to_thread(mark_strays, decision, samples, per_holder, spans, stored, now)
        contests = await asyncio.to_thread(contests_of, samples, per_holder, spans, stored)
        fresh = [c for c in contests if c.overlap.needs_handover and c.overlap.key not in stored]
        if unknown := [c for c in fresh if self._reach_of(c.overlap) != c.overlap.primary.reach]:
            try:
                await self._work_out(selection, unknown)
            except self._deferred:
                stuck = {c.position for c in unknown if self._reach_of(c.overlap) != c.overlap.primary.reach}
                decision.undecided[np.concatenate([c.places for c in contests if c.position in stuck])] = True
                contests = [c for c in contests if c.position not in stuck]
            # Compaction may meanwhile have flushed the secondary's samples, which were then taken for the primary's.
            stored = await load_handovers(self._tiers.database, spans.values())
        self.final.update(await asyncio.to_thread(decide, decision, samples, contests, stored, self._worked_out, now))
        return decision, spans

    def _reach_of(self, overlap: Overlap) -> int | None:
        return known.reach if (known := self._worked_out.get(overlap.key)) else None

    async def _contested(
        self, selection: Selection, samples: Samples, per_holder: Column, now: int
    ) -> dict[int, list[Span]]:
        """By position, the spans of the channels that more than one session has held around the samples' time."""
        rows = samples.rows.take(per_holder)
        ids = selection.ids[np.flatnonzero(np.bincount(owners(rows)[0]))]
        since = max(int(arrivals(rows).min()) - _SKEW_NS, EARLIEST)
        found, spans = await contested_spans(self._tiers.database, ids.tolist(), since, now), defaultdict(list)
        positions = selection.positions_of(np.array([channel for channel, _ in found], np.int64)).tolist()
        for position, (_, span) in zip(positions, found, strict=True):
            spans[position].append(span)
        return spans

    async def _work_out(self, selection: Selection, contests: list[Contest]) -> None:
        involved = selection.only(np.array([contest.position for contest in contests]))
        entries = blocks_with(await self._tiers.recent.directory(self._tiers.database), involved)
        recent = Samples.join([chunk async for chunk in self._tiers.recent.chunks(entries, involved)])
        order = await asyncio.to_thread(stable_order, owners(recent.rows)[0])
        places = by_position(owners(recent.rows)[0], order)
        by_moment = defaultdict(list)
        for contest in contests:
            by_moment[contest.last_moment].append(contest)
        for moment, some in by_moment.items():
            theirs = selection.only(np.array([contest.position for contest in some]))
            flushed = last_of_each(by_channel(await self._tiers.last_flushed(theirs, moment)))
            await asyncio.to_thread(self._settle, some, flushed, recent, places)

    def _settle(self, contests: list[Contest], flushed: Samples, recent: Samples, places: dict[int, Column]) -> None:
        lines = {position: line for line, position in enumerate(flushed.rows["channel"].tolist())}
        for position, _, overlap, moment in contests:
            line = lines.get(position, len(flushed))
            own = recent[places.get(position, slice(0))].packed()
            self._worked_out[overlap.key] = work_out(overlap, moment, flushed[line : line + 1].packed(), own)
