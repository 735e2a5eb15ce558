"""The figures of all channels, against each channel's own gaps, and the sharing of them."""

import asyncio
import time
from collections import Counter

import numpy as np
import pytest

from gapless_archive.diagnosis.coverage import site_coverage
from gapless_archive.diagnosis.memo import Memo
from gapless_archive.diagnosis.overview import read_overview
from gapless_common.times import SECOND
from tests.support.archive import closing, opening

HOUR = 3600 * SECOND


@pytest.mark.parametrize("seed", range(3))
async def test_totals_agree_with_each_channel_s_gaps(archive, seed):
    random, now = np.random.default_rng(seed), time.time_ns()
    names = [f"c{number}" for number in range(60)]
    await archive.sql(
        """INSERT INTO placements SELECT name, 's', CASE name WHEN 'c0' THEN 'Suspended' ELSE 'Active' END, '', '{}',
               false, 0, 0, now() - interval '3 h', now() FROM unnest($1::text[]) name""",
        names,
    )
    # One session is being heard, and the other went silent ten minutes ago.
    for session, watermark in (("live", now + HOUR), ("silent", now - HOUR // 6)):
        marks = []
        for moment in np.sort(random.integers(now - 2 * HOUR, now - HOUR // 6, 12)).tolist():
            first = random.integers(50)
            some, cause = names[first : min(55, first + 25)], random.choice(["", "", "moved", "worker lagged"])
            marks.append(closing(some, moment, cause) if cause else opening(some, moment))
        await archive.put(*marks, session=session, watermark=watermark)

    found = await site_coverage(archive.database, archive.reader, HOUR)
    coverages = await archive.reader.coverage(names[1:])
    lost, wanted = Counter(), 0
    for since, gaps, _ in coverages:
        wanted += found.to_ns - max(since, found.from_ns)
        for gap in gaps:
            lost[gap.cause] += max(0, (gap.to_ns or found.to_ns) - max(gap.from_ns, found.from_ns))
    assert {each.cause: each.channel_seconds * SECOND for each in found.causes} == pytest.approx(dict(+lost))
    assert found.coverage == pytest.approx(1 - lost.total() / wanted)

    census = (await read_overview(archive.database)).channels
    open_gaps = [(since, gaps[-1]) for since, gaps, _ in coverages if gaps and gaps[-1].to_ns is None]
    never = sum(since == gap.from_ns for since, gap in open_gaps)
    assert (census.recorded, census.never_connected) == (59 - len(open_gaps), never)
    assert census.disconnected == len(open_gaps) - never


async def test_a_costly_answer_is_shared_kept_in_proportion_and_outlives_who_asked():
    now, calls, release = [0.0], [], asyncio.Event()
    memo = Memo(lambda: now[0])

    async def compute():
        calls.append(None)
        await release.wait()
        now[0] += 2
        return len(calls)

    impatient, patient = (asyncio.create_task(memo.get("k", compute)) for _ in range(2))
    await asyncio.sleep(0)
    impatient.cancel()
    release.set()
    assert await patient == 1
    now[0] += 19
    assert await memo.get("k", compute) == 1
    now[0] += 2
    assert await memo.get("k", compute) == 2


async def test_a_failure_is_not_kept():
    memo, outcomes = Memo(lambda: 0.0), [0, 1]

    async def compute():
        return 1 / outcomes.pop(0)

    with pytest.raises(ZeroDivisionError):
        await memo.get("k", compute)
    assert await memo.get("k", compute) == 1
