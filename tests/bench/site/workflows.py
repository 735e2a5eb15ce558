"""The overhead of 1,000 jobs of 60 s that all run at once, under `gapless up`.

Each job fetches a small input, runs `sleep 60`, and delivers nothing. Times are PostgreSQL's. The run's time is from
the commit that closes the dataset to the one that finishes the run, and what it has over 60 s is overhead. Scheduling
is the part of that in which Gapless decides: until the last job is recorded as started, and after the last has
succeeded. The rest is the pilots' work of fetching inputs, starting processes and delivering.
"""

import asyncio
import time

import asyncpg
import psutil

from tests.bench.figure import Figure
from tests.site import workflow_scenario as scenario
from tests.support.site import Site, pool, resource

PILOTS = 2
_TIMES = """SELECT extract(epoch FROM max(attempts.started) - min(closed)),
                   extract(epoch FROM max(finished) - max(ended)),
                   extract(epoch FROM max(finished) - min(closed)), extract(epoch FROM avg(ended - attempts.started)),
                   count(*), max(attempts.started) < min(ended)
            FROM attempts, runs JOIN datasets ON datasets.id = dataset"""


async def _times(url):
    connection = await asyncpg.connect(url)
    try:
        return await connection.fetchrow(_TIMES)
    finally:
        await connection.close()


def _cpu_seconds(site):
    parent = psutil.Process(site.process.pid)
    return sum(sum(process.cpu_times()[:4]) for process in parent.children(recursive=True))


def run(scale: float) -> list[Figure]:
    jobs, seconds = max(round(1000 * scale), PILOTS), max(60 * scale, 5)
    step = {"name": "sleep", "command": ["sleep", str(seconds)], "concurrency": jobs}
    site = Site()
    site.write(
        "bench",
        *(pool("default", 0), pool("validator", 0, role="Validate")),
        pool("pilots", PILOTS, role="Process", slots=-(-jobs // PILOTS)),
        resource("Workflow", "bench", {"input": {"matchLabels": {"kind": "raw"}}, "steps": [step]}),
    )
    with site:
        scenario.register(site.http, "raw", "raw", jobs, close=False)
        site.wait(lambda: site.get("workflows")["items"][0]["status"].get("pilots") == PILOTS, "the pilots")
        before = _cpu_seconds(site)
        site.http.patch("/api/v1/datasets/raw", json={"state": "CLOSED"}).raise_for_status()
        time.sleep(seconds)
        site.wait(lambda: scenario.run_on(site.http, "raw")["state"] == "Succeeded", "the run")
        cpu = _cpu_seconds(site) - before
        *spans, attempts, at_once = asyncio.run(_times(site.store_url("postgres")))
    assert attempts == jobs and at_once, "the jobs did not all run once, and at once"
    releasing, closing, whole, each = map(float, spans)
    what = f"{jobs:,} jobs of {seconds:g} s"
    return [
        Figure(f"{what}: scheduling overhead", 100 * (releasing + closing) / seconds, "%", at_most=2),
        Figure(
            f"{what}: overhead of the whole run, transfers and processes too",
            100 * (whole / seconds - 1),
            "%",
            at_most=2,
        ),
        Figure(f"{what}: mean overhead of a job, from release to success", 100 * (each / seconds - 1), "%"),
        Figure("CPU per job, all processes and both stores", 1000 * cpu / jobs, "ms"),
    ]
