"""Finding the recent samples that duplicate others without being the same. `seniority` has the rules.

Only samples in PostgreSQL are ever hidden. Compaction leaves the hidden ones out of its files.
"""

import asyncio
import time
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gapless_archive.channels.gaps import SPAN_COLUMNS, STALE_NS, Span
from gapless_archive.channels.registry import Selection
from gapless_archive.dedup import holders as seniority
from gapless_archive.dedup.holders import NEAR_NS, PERSONAL, Handover, Rivalry
from gapless_archive.dedup.ordering import by_channel, copies, last_of_each
from gapless_archive.dedup.redelivery import redelivered
from gapless_archive.dedup.retimed_copies import retimed_copies
from gapless_archive.model.columns import Column, Mask, positions_in, run_starts, stable_order
from gapless_archive.model.errors import DamagedFile
from gapless_archive.parquet.lookup import FiledLookup
from gapless_archive.query.tiers import Tiers
from gapless_archive.recent.blocks import owners
from gapless_archive.recent.tier import blocks_with
from gapless_common.samples import Flag, Samples

# A worker may take back coverage that it had declared, when it notices late that a server was gone.
SETTLE_NS = 120 * 10**9
# A source's clock may be ahead by half an hour before its samples are re-timed.
_SKEW_NS = 3600 * 10**9


class Verdict(NamedTuple):
    hidden: Mask
    # What is yet to be ingested may change whether these are hidden.
    undecided: Mask


class _Case(NamedTuple):
    position: int
    # The channel's personal samples, as places among all.
    places: Column
    rivalry: Rivalry
    last_moment: int


class Hiding:
    """For one read or one compaction, in which each handover is worked out once."""

    def __init__(self, tiers: Tiers, *, defers_damage: bool = False) -> None:
        """`defers_damage`: what a damaged file might decide about is undecided, where a read would fail."""
        self._tiers = tiers
        self._deferred = (DamagedFile,) if defers_damage else ()
        self._worked_out: dict[tuple[int, int], Handover] = {}
        # Those that compaction must store with the files that rest on them.
        self.final: dict[tuple[int, int], Handover] = {}

    async def hidden(self, selection: Selection, samples: Samples) -> Mask:
        return (await self.judge(selection, samples)).hidden

    async def judge(self, selection: Selection, samples: Samples) -> Verdict:
        """`channel` is the position and the session. Raises Moved."""
        verdict, contested = await self._by_rules(selection, samples)
        if not contested:
            return verdict
        places = np.flatnonzero((samples.rows["flags"] & Flag.RETIMED != 0) & ~verdict.hidden)
        positions, sessions = (column[places] for column in owners(samples.rows))
        if len(places := places[np.isin(positions, contested) & (sessions != 0)]):
            try:
                verdict.hidden[places] = await retimed_copies(self._tiers, selection, samples[places], self._ruled_out)
            except self._deferred:
                verdict.undecided[places] = True
        return verdict

    async def _ruled_out(self, selection: Selection, samples: Samples) -> Mask:
        return (await self._by_rules(selection, samples))[0].hidden

    async def _by_rules(self, selection: Selection, samples: Samples) -> tuple[Verdict, list[int]]:
        """With the positions of the channels that have had more than one holder."""
        try:
            verdict = Verdict(await redelivered(self._tiers, selection, samples), np.zeros(len(samples), bool))
        except self._deferred:
            verdict = Verdict(np.zeros(len(samples), bool), samples.rows["flags"] & Flag.REDELIVERED != 0)
        personal = np.flatnonzero(samples.rows["flags"] & PERSONAL)
        if not len(personal := personal[owners(samples.rows)[1][personal] != 0]):
            return verdict, []
        copied = await asyncio.to_thread(_copied_initials, samples, personal)
        verdict.hidden[copied] = True
        personal = await asyncio.to_thread(_unsettled, samples, personal[~verdict.hidden[personal]], copied)
        now = time.time_ns()
        if not len(personal) or not (spans := await self._contested(selection, samples, personal, now)):
            return verdict, []
        verdict.undecided[await asyncio.to_thread(_awaiting_a_holder, samples, personal, spans, now)] = True
        await asyncio.to_thread(_hide_strays, verdict, samples, personal, spans, now)
        stored = await self._stored(spans)
        cases = await asyncio.to_thread(_cases, samples, personal, spans, stored)
        fresh = [c for c in cases if c.rivalry.needs_handover and c.rivalry.key not in stored]
        if unknown := [c for c in fresh if self._reach_of(c.rivalry) != c.rivalry.senior.reach]:
            try:
                await self._work_out(selection, unknown)
            except self._deferred:
                stuck = {c.position for c in unknown if self._reach_of(c.rivalry) != c.rivalry.senior.reach}
                verdict.undecided[np.concatenate([c.places for c in cases if c.position in stuck])] = True
                cases = [c for c in cases if c.position not in stuck]
            # Compaction may meanwhile have filed the junior's samples, which were then taken for the senior's.
            stored = await self._stored(spans)
        await asyncio.to_thread(self._decide, verdict, samples, cases, stored, now)
        return verdict, list(spans)

    def _reach_of(self, rivalry: Rivalry) -> int | None:
        return known.reach if (known := self._worked_out.get(rivalry.key)) else None

    def _decide(
        self, verdict: Verdict, samples: Samples, cases: list[_Case], stored: seniority.Handovers, now: int
    ) -> None:
        for _, places, rivalry, _ in cases:
            rows, handover = samples.rows.take(places), stored.get(rivalry.key)
            if handover is None and rivalry.needs_handover:
                handover, junior = self._worked_out[rivalry.key], rivalry.junior
                if junior.cause or handover.reach < max(junior.watermark - NEAR_NS, now - SETTLE_NS):
                    self.final[rivalry.key] = handover
                else:
                    verdict.undecided[places[rivalry.rows]] = True
            hidden = seniority.hidden_by(rivalry, rows, handover)
            verdict.hidden[places[hidden]] = True
            if not rivalry.senior.cause and not handover:
                verdict.undecided[places[hidden & (seniority.arrivals(rows) > now - SETTLE_NS)]] = True

    async def _contested(
        self, selection: Selection, samples: Samples, personal: Column, now: int
    ) -> dict[int, list[Span]]:
        """By position, the spans of the channels that more than one session has held around the samples' time."""
        rows = samples.rows.take(personal)
        ids = selection.ids[np.flatnonzero(np.bincount(owners(rows)[0]))]
        async with self._tiers.database.connection(timeout=120) as connection:
            found = await connection.fetch(
                f"""SELECT * FROM (
                        SELECT channel, {SPAN_COLUMNS},
                               min(session) OVER each <> max(session) OVER each AS contested
                        FROM spans JOIN sessions ON sessions.id = session
                        WHERE channel = ANY($1) AND session > 0 AND coalesce(closed, watermark) >= $3
                              AND closed IS DISTINCT FROM opened
                        WINDOW each AS (PARTITION BY channel)) held
                    WHERE contested ORDER BY opened, id""",
                *(ids.tolist(), now - STALE_NS, max(int(seniority.arrivals(rows).min()) - _SKEW_NS, -(2**63))),
            )
        spans = defaultdict(list)
        positions = selection.positions_of(np.array([row[0] for row in found], np.int64)).tolist()
        for position, row in zip(positions, found, strict=True):
            spans[position].append(Span(*row[1:-1]))
        return spans

    async def _stored(self, spans: dict[int, list[Span]]) -> seniority.Handovers:
        ids = [span.id for some in spans.values() for span in some]
        async with self._tiers.database.connection(timeout=120) as connection:
            rows = await connection.fetch(
                "SELECT senior, junior, reach, last, cut FROM handovers WHERE senior = ANY($1)", ids
            )
        return {(row[0], row[1]): Handover(*row[2:]) for row in rows}

    async def _work_out(self, selection: Selection, cases: list[_Case]) -> None:
        involved = selection.only(np.array([case.position for case in cases]))
        async with self._tiers.snapshot() as (_, directory):
            entries = blocks_with(directory, involved)
        recent = Samples.join([chunk async for chunk in self._tiers.recent.chunks(entries, involved)])
        order = await asyncio.to_thread(stable_order, owners(recent.rows)[0])
        places = _by_position(owners(recent.rows)[0], order)
        by_moment = defaultdict(list)
        for case in cases:
            by_moment[case.last_moment].append(case)
        for moment, some in by_moment.items():
            lookup = FiledLookup(self._tiers, selection.only(np.array([case.position for case in some])), moment)
            filed = last_of_each(by_channel(await lookup.candidates()))
            await asyncio.to_thread(self._settle, some, filed, recent, places)

    def _settle(self, cases: list[_Case], filed: Samples, recent: Samples, places: dict[int, Column]) -> None:
        lines = {position: line for line, position in enumerate(filed.rows["channel"].tolist())}
        for position, _, rivalry, moment in cases:
            line = lines.get(position, len(filed))
            own = recent[places.get(position, slice(0))].packed()
            self._worked_out[rivalry.key] = seniority.work_out(rivalry, moment, filed[line : line + 1].packed(), own)


def _copied_initials(samples: Samples, personal: Column) -> Column:
    """The places of values repeated on connecting that are here already, as an update or from an earlier connection.

    After a move that is nearly all of them, and the rules of seniority cost Python work for each channel.
    """
    flags, times = samples.rows["flags"], np.ascontiguousarray(samples.rows["time"])
    initials: Column = personal[flags[personal] & PERSONAL == Flag.INITIAL]
    if not len(initials):
        return initials
    moments = np.unique(times[initials])
    near = np.flatnonzero((times >= moments[0]) & (times <= moments[-1]))
    near = near[(flags[near] & (PERSONAL | Flag.REDELIVERED) == 0) & (positions_in(moments, times[near]) >= 0)]
    initials = initials[np.argsort(samples.rows["other_time"][initials], kind="stable")]
    copied: Column = initials[copies(samples[np.concatenate([near, initials])])[len(near) :]]
    return copied


def _unsettled(samples: Samples, personal: Column, copied: Column) -> Column:
    """Of two holders that connect together, the junior may get the value first. Its copy then stands for both."""
    if not len(copied):
        return personal
    places = np.concatenate([personal[samples.rows["flags"][personal] & PERSONAL == Flag.INITIAL], copied])
    rows = samples.rows.take(places)
    order = np.lexsort((rows["other_time"], rows["time"], owners(rows)[0]))
    places, rows = places[order], rows[order]
    twin = (np.diff(owners(rows)[0]) == 0) & (np.diff(rows["time"]) == 0) & np.isin(places[1:], copied)
    return personal[~np.isin(personal, places[:-1][twin & (np.diff(rows["other_time"]) < NEAR_NS // 4)])]


def _awaiting_a_holder(samples: Samples, personal: Column, spans: dict[int, list[Span]], now: int) -> Column:
    """The places of re-timed samples that a holder which is cut off may have too. It will be their senior."""
    places: Column = personal[samples.rows["flags"][personal] & Flag.RETIMED != 0]
    positions, inverse = np.unique(owners(samples.rows)[0][places], return_inverse=True)
    since = [seniority.silent_since(spans.get(position, ()), now - SETTLE_NS) for position in positions.tolist()]
    return places.compress(samples.rows["time"][places] - NEAR_NS // 4 > np.array(since, np.int64)[inverse])


def _hide_strays(verdict: Verdict, samples: Samples, personal: Column, spans: dict[int, list[Span]], now: int) -> None:
    positions, retimed = owners(samples.rows)[0], personal[samples.rows["flags"][personal] & Flag.RETIMED != 0]
    for position, places in _by_position(positions, retimed[stable_order(positions[retimed])]).items():
        rows = samples.rows.take(places)
        for span, hidden in seniority.strays(rows, spans[position]) if position in spans else ():
            verdict.hidden[places[hidden]] = True
            if not span.cause:
                verdict.undecided[places[hidden & (rows["time"] > now - SETTLE_NS)]] = True


def _cases(
    samples: Samples, personal: Column, spans: dict[int, list[Span]], stored: seniority.Handovers
) -> list[_Case]:
    (positions, sessions), given_up = owners(samples.rows), {senior for senior, _ in stored}
    return [
        _Case(position, places, rivalry, seniority.last_moment(rivalry.senior, spans[position]))
        for position, places in _by_position(positions, personal[stable_order(positions[personal])]).items()
        if position in spans and not _only_the_first(sessions[places], spans[position], given_up)
        for rivalry in seniority.rivalries(samples.rows.take(places), spans[position], stored)
    ]


def _only_the_first(sessions: Column, spans: list[Span], given_up: set[int]) -> bool:
    """The samples of a channel's first span have no senior, unless it was once given up for lost."""
    first, *later = spans
    alone = first.id not in given_up and all(span.session != first.session for span in later)
    return alone and set(sessions.tolist()) == {first.session}


def _by_position(positions: Column, order: Column) -> dict[int, Column]:
    starts = run_starts(positions[order])
    edges = [*starts.tolist(), len(order)]
    bounds = zip(positions[order[starts]].tolist(), edges, edges[1:], strict=False)
    return {position: order[start:stop] for position, start, stop in bounds}
