"""Runs, jobs and attempts in a real PostgreSQL, with the test in the place of the Master and the pilots."""

import asyncio
import json
from random import Random

import pytest
from pydantic import ValidationError

from gapless_archive.model.errors import Conflict, Invalid
from gapless_archive.workflows import requests, transfer
from gapless_archive.workflows.jobs import Over, find_attempt
from gapless_archive.workflows.runs import advance_runs
from gapless_common.control.jobs import Header, Outcome, Trailer, encode_line
from gapless_common.resources.base import Selector
from gapless_common.resources.workflow import WorkflowSpec
from gapless_operator.workflows import records
from gapless_operator.workflows.limiter import Limiter, Task
from gapless_protos.jobs_pb2 import Ending, PilotReport
from tests.archive.catalog.rig import checksum, contents
from tests.archive.conftest import rig, tape  # noqa: F401
from tests.support.waiting import eventually

RUNS = "SELECT workflow, name, runs.state FROM runs JOIN datasets ON datasets.id = dataset ORDER BY runs.id"
WAITERS = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'"


def spec(kind="raw", steps=({},), **fields):
    steps = [{"name": f"s{number}", "command": ["true"], **step} for number, step in enumerate(steps)]
    return WorkflowSpec.model_validate({"input": {"matchLabels": {"kind": kind}}, "steps": steps, **fields})


class Bench:
    def __init__(self, catalog):
        self.rig = catalog
        self.limiter, self.reports = Limiter(1, 60, Random(0), 0), 0

    async def call(self, function, *arguments):
        async with self.rig.database.transaction() as connection:
            return await function(connection, *arguments)

    async def apply(self, **specs):
        await self.call(records.store_workflows, specs)

    async def round(self, *endings):
        """The attempts that start."""
        while await advance_runs(self.rig.database):
            pass
        self.reports += 1
        self.limiter.hear(PilotReport(session="s", number=self.reports, pool="p", endings=endings), 0)
        await self.rig.sql("UPDATE jobs SET due = now()")
        running, waiting = await self.call(records.load_work, 100, self._task)
        plan = self.limiter.plan(running, waiting, {"p": 100}, 0)
        await self.call(records.store_plan, plan, 1)
        return plan.started

    @staticmethod
    def _task(row):
        step = json.loads(row["step"])
        return Task(row["workflow"], row["run"], step["name"], row["step"], step["retries"], 9, "p", row["cancelled"])

    async def deliver(self, attempt, name="result", content=b"x", trailer=True):
        found = await find_attempt(self.rig.database, attempt.id, attempt.secret)
        body = [encode_line(Header(name=name, size=len(content), checksum=checksum(content))), content]
        body += [encode_line(Trailer(error="", log=""))] * trailer
        await transfer.receive_outputs(self.rig.database, self.rig.storages, found, iter(body))

    async def finish_all(self):
        while started := await self.round():
            for attempt in started:
                await self.deliver(attempt)


@pytest.fixture
def bench(rig):  # noqa: F811
    return Bench(rig)


async def test_each_closed_dataset_that_matches_starts_one_run(bench):
    await bench.rig.dataset("before", {"a": b""}, kind="raw")
    await bench.rig.dataset("open", {"b": b""}, close=False, kind="raw")
    await bench.rig.dataset("other", {"c": b""}, kind="other")
    await bench.apply(w=spec())
    await bench.rig.dataset("after", {"d": b""}, kind="raw")
    await bench.apply(w=spec(maxRuns=1))
    await bench.rig.sql("UPDATE datasets SET state = 'OPEN' WHERE name = 'after'")
    await bench.rig.send("dataset.close", dataset="after")
    await bench.round()
    assert await bench.rig.sql(RUNS) == [("w", "before", "Running"), ("w", "after", "Queued")]


async def test_a_dataset_and_a_workflow_that_arrive_together_meet(bench):
    await bench.rig.dataset("d", {"a": b""}, close=False, kind="raw")
    async with bench.rig.database.transaction() as closing:
        await closing.execute("UPDATE datasets SET state = 'CLOSED'")
        applying = asyncio.create_task(bench.apply(w=spec()))
        await eventually(lambda: applying.done() or bench.rig.sql(WAITERS), "the Workflow to wait for the dataset")
    await applying
    assert await bench.rig.sql(RUNS) == [("w", "d", "Queued")]


async def test_the_selector_in_sql_agrees_with_the_one_in_python(bench):
    random, cases = Random(0), []

    def labels():
        return {key: random.choice("xy") for key in random.sample("abc", random.randint(0, 2))}

    def requirement():
        operator = random.choice(["In", "NotIn", "Exists", "DoesNotExist"])
        values = random.sample("xyz", random.randint(1, 2)) if operator.endswith("In") else []
        return {"key": random.choice("abc"), "operator": operator, "values": values}

    for _ in range(500):
        requirements = [requirement() for _ in range(random.randint(0, 2))]
        cases.append((Selector(matchLabels=labels(), matchExpressions=requirements), labels()))
    answers = await bench.rig.sql(
        "SELECT selects(a, b) FROM unnest($1::jsonb[], $2::jsonb[]) given (a, b)",
        *([selector.model_dump_json() for selector, _ in cases], [json.dumps(given) for _, given in cases]),
    )
    assert answers == [selector.matches(given) for selector, given in cases]
    assert 50 < sum(answers) < 450


async def test_workflows_chain_but_never_in_a_circle_or_on_a_copy(bench, tape):  # noqa: F811
    await bench.apply(
        there=spec("raw", output={"labels": {"kind": "reduced"}, "storage": "tape"}),
        back=spec("reduced", output={"labels": {"kind": "raw"}}),
    )
    await bench.rig.dataset("d", {"a": b""}, kind="raw")
    for _ in range(2):
        await bench.finish_all()
        await bench.rig.work()
    assert await bench.rig.sql(RUNS) == [("there", "d", "Succeeded"), ("back", "there.1.s0", "Succeeded")]
    assert len(contents(tape)) == 1
    [output] = await bench.rig.sql("SELECT max(output) FROM tasks")
    with pytest.raises(Conflict, match="own output"):
        await bench.call(requests.submit_run, "there", output)


async def test_inputs_outlive_their_dataset_until_the_run_ends_and_intermediates_go_unless_kept(bench):
    await bench.apply(w=spec(steps=[{"keep": True}, {}, {"mode": "AllFiles"}]))
    await bench.rig.dataset("d", {"a": b"1", "b": b"2"}, kind="raw")
    await bench.rig.send("dataset.delete", dataset="d")
    await bench.rig.work()
    assert contents(bench.rig.archive).keys() == {"a", "b"}
    await bench.finish_all()
    await bench.rig.work()
    assert await bench.rig.states() == {"d": "DELETED", "w.1.s0": "CLOSED", "w.1.s1": "DELETED", "w.1.s2": "CLOSED"}
    assert sorted(path.split("/")[3] for path in contents(bench.rig.archive)) == ["s0", "s0", "s2"]


async def test_only_one_attempts_output_is_registered_and_the_rest_is_cleared_away(bench):
    await bench.apply(w=spec())
    await bench.rig.dataset("d", {"a": b"1"}, kind="raw")
    [lost] = await bench.round()
    await bench.round(Ending(attempt=lost.id, outcome=Outcome.LOST))
    [current] = await bench.round()
    with pytest.raises(Over):
        await bench.deliver(lost, content=b"stale")
    with pytest.raises(Over):
        await bench.deliver(current._replace(secret=lost.secret))
    for wrong in ({"trailer": False}, {"name": "../../escape"}):
        with pytest.raises(Invalid):
            await bench.deliver(current, **wrong)
    twice = await asyncio.gather(*(bench.deliver(current, content=b"good") for _ in range(2)), return_exceptions=True)
    assert {type(result) for result in twice} == {type(None), Over}
    # The Master has not yet heard of the success.
    await bench.round(Ending(attempt=current.id, outcome=Outcome.LOST))
    await bench.rig.work()
    assert sorted(contents(bench.rig.archive).values()) == [b"1", b"good"]
    assert await bench.rig.sql("SELECT state FROM attempts ORDER BY started") == ["Lost", "Succeeded"]


async def test_a_parked_run_blocks_no_other_and_is_rerun_with_the_mended_step(bench):
    await bench.apply(w=spec(steps=[{"retries": 0}], maxRuns=1))
    for name in ("bad", "good"):
        await bench.rig.dataset(name, {name: b""}, kind="raw")
    [attempt] = await bench.round()
    await bench.round(Ending(attempt=attempt.id, outcome=Outcome.FAILED, exit_code=3, reason="exit code 3", log="\0"))
    await bench.finish_all()
    assert await bench.rig.sql(RUNS) == [("w", "bad", "Parked"), ("w", "good", "Succeeded")]

    await bench.apply(w=spec(steps=[{"command": ["mended"]}]))
    assert await bench.call(requests.rerun, 1) == 1
    [again] = await bench.round()
    assert again.job.id == attempt.job.id and "mended" in again.job.task.step_json
    with pytest.raises(Conflict, match="no parked job"):
        await bench.call(requests.rerun, 1)


async def test_an_invalid_workflow_is_not_taken_for_deleted(bench):
    await bench.apply(w=spec())
    await bench.rig.dataset("d", {"a": b"1"}, kind="raw")
    await bench.round()
    await bench.call(records.store_workflows, {}, ["w"])
    await bench.round()
    assert await bench.rig.sql(RUNS) == [("w", "d", "Running")]


async def test_a_deleted_workflows_runs_are_cancelled_and_owed_again_if_it_returns(bench):
    await bench.apply(w=spec())
    await bench.rig.dataset("d", {"a": b"1", "b": b"2"}, kind="raw")
    first, second = await bench.round()
    await bench.deliver(first)
    await bench.apply()
    await bench.round()
    assert await bench.rig.sql(RUNS) == [("w", "d", "Cancelling")]
    await bench.round(Ending(attempt=second.id, outcome=Outcome.STOPPED))
    assert await bench.round() == []
    await bench.rig.work()
    assert contents(bench.rig.archive).keys() == {"a", "b"}
    await bench.apply(w=spec())
    assert await bench.rig.sql(RUNS) == [("w", "d", "Cancelled"), ("w", "d", "Queued")]


async def test_a_full_queue_pushes_back(bench, monkeypatch):
    monkeypatch.setattr(requests, "MAX_QUEUED_RUNS", 1)
    await bench.apply(w=spec())
    for name in "ab":
        await bench.rig.dataset(name, {name: b""})
    assert await bench.call(requests.submit_run, "w", 1) == await bench.call(requests.submit_run, "w", 1)
    with pytest.raises(requests.QueueFull):
        await bench.call(requests.submit_run, "w", *await bench.rig.sql("SELECT max(id) FROM datasets"))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"input": {}}, "at least one label"),
        ({"steps": [{"name": "a"}, {"name": "a"}]}, "two steps are named a"),
        ({"steps": [{"command": "python x.py"}]}, "command"),
        ({"steps": [{"command": ["a\0"]}]}, "command"),
        ({"steps": [{"command": ["x" * 10_000] * 7}]}, "64 KiB"),
        ({"steps": [{"concurrency": 0}]}, "concurrency"),
        ({"output": {"labels": {"kind": "raw"}}}, "own output"),
        ({"output": {"labels": {"a": "\0"}}}, "control characters"),
    ],
)
def test_a_bad_workflow_is_refused(fields, message):
    with pytest.raises(ValidationError, match=message):
        spec(**fields)
