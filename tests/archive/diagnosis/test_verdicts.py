"""The diagnosis of states that are slow or awkward to bring about on a real site."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.diagnosis.case import Case, LastSample
from gapless_archive.diagnosis.causes import NOT_RECORDED
from gapless_archive.diagnosis.diagnosis import diagnose
from gapless_archive.diagnosis.near import near_matches
from gapless_archive.master.placements import Channel
from gapless_archive.master.status import System, WorkerLoad
from gapless_archive.model.results import Coverage, Gap
from gapless_common.batch import Cause
from gapless_common.samples import Flag
from gapless_common.times import SECOND

NOW = 10**9 * SECOND
NEVER = Coverage(NOW - SECOND, [Gap(NOW - SECOND, None, Cause.DISCONNECTED)])
FRESH = LastSample(time_ns=NOW, preview="1", severity=0, flags=0)


def worker(name, delay=0, state="Ready"):
    figures = dict.fromkeys(("channels", "capacity", "updates_per_second", "bytes_per_second", "unstored_bytes"), 1)
    return WorkerLoad(name=name, pool="p", role="Acquire", state=state, node="", delay_ns=delay * SECOND, **figures)


def lost(cause):
    return Coverage(0, [Gap(NOW - 300 * SECOND, None, cause)])


def diagnosis(coverage=None, workers=None, last=FRESH, unreadable="", leader=True, **placement):
    masters = [{"name": "m", "leader": leader, "pid": 1}]
    workers = [worker("a"), worker("b")] if workers is None else workers
    system = System(now_ns=NOW, masters=masters, workers=workers, problems=[], dead_letters=0, storage_alarms={})
    channel = Channel(**{"name": "x", "state": "Active", "reason": "", "holders": ["a"]} | placement)
    coverage = coverage or Coverage(0, [])
    return diagnose(Case("x", system, channel, coverage=coverage, last_sample=last, unreadable=unreadable), [])


@pytest.mark.parametrize(
    ("code", "recording", "state"),
    [
        ("recording", True, {}),
        ("recording", True, {"state": "Unlisted", "holders": [], "reason": "it matched a wildcard"}),
        ("degraded", True, {"reason": "recorded by 1 of the 2 workers asked for"}),
        ("quarantined", True, {"quarantined": True}),
        ("no-worker", True, {"state": "Waiting", "reason": "pool p has no worker"}),
        ("past-limits", True, {"state": "Waiting", "reason": "50 updates a second is over maxRate 10"}),
        ("past-limits", False, {"state": "Waiting", "coverage": lost(Cause.QUARANTINED)}),
        ("validating", False, {"state": "Validating", "coverage": NEVER}),
        ("validating", False, {"state": "Validating", "coverage": lost(Cause.SUSPENDED)}),
        ("validating", False, {"state": "Active", "coverage": NEVER}),
        ("no-worker", False, {"state": "Waiting", "holders": [], "coverage": NEVER}),
        ("nothing-arrived", True, {"last": None}),
        ("validating", False, {"state": "Validating", "coverage": lost(NOT_RECORDED)}),
        ("subscription-failed", False, {"coverage": lost(Cause.SILENT)}),
        ("unverified", False, {"coverage": lost(Cause.UNVERIFIED)}),
        ("data-lost", False, {"coverage": lost(Cause.DATA_LOST)}),
        ("disconnected", False, {"state": "Waiting", "coverage": lost(Cause.UNVERIFIED)}),
        ("removed", False, {"state": "Removed", "holders": [], "coverage": lost(Cause.REMOVED)}),
        ("spool-full", False, {"coverage": lost(Cause.SPOOL_FULL)}),
        ("worker-lagged", False, {"coverage": lost(Cause.LAGGED)}),
        ("worker-lost", False, {"coverage": lost(Cause.WORKER_LOST), "workers": [worker("a", 300, "Lost")]}),
        ("backlog", False, {"coverage": lost(Cause.WORKER_LOST), "workers": [worker("a", 300), worker("b")]}),
        ("ingest-stalled", False, {"coverage": NEVER, "workers": [worker("a", 300), worker("b", 300)]}),
        # The worker died, and the Validator that came after it cannot reach the source.
        ("disconnected", False, {"state": "Waiting", "coverage": lost(Cause.WORKER_LOST)}),
    ],
)
def test_the_verdict(code, recording, state):
    found = diagnosis(**state)
    assert (found.verdict.code, found.recording) == (code, recording)
    assert bool(found.verdict.steps) == (code != "recording")


@pytest.mark.parametrize("cause", sorted(set(Cause) - {Cause.SUSPENDED, Cause.REMOVED}))
def test_no_open_gap_passes_for_recording(cause):
    found = diagnosis(lost(cause))
    assert (found.recording, found.verdict.level) == (False, "fault")
    assert "for 5 min" in found.verdict.summary


@pytest.mark.parametrize("cause", [*Cause, NOT_RECORDED])
def test_every_cause_is_explained_and_only_expiry_is_no_trouble(cause):
    found = diagnosis(Coverage(0, [Gap(NOW - 9 * SECOND, NOW - SECOND, cause)]))
    [explained] = found.causes
    assert explained.cause == cause != explained.meaning
    assert [finding.code for finding in found.findings] == ([] if cause == Cause.EXPIRED else ["recent-gaps"])


@pytest.mark.parametrize(
    ("age", "flags", "codes"),
    [(1, 0, []), (3600, 0, ["quiet"]), (-60, 0, ["clock-ahead"]), (1, Flag.RETIMED, ["retimed"])],
)
def test_a_connected_channel_whose_samples_are_not_where_one_looks_is_remarked_on(age, flags, codes):
    last = LastSample(time_ns=NOW - age * SECOND, preview="1", severity=0, flags=flags)
    assert [finding.code for finding in diagnosis(last=last).findings] == codes


def test_without_a_leader_silent_workers_are_not_said_to_be_acquiring():
    found = diagnosis(lost(Cause.WORKER_LOST), [worker("a", 300)], leader=False)
    assert found.verdict.summary.startswith("Not recorded for 5 min")
    assert "died" in found.verdict.steps[-1].text


def test_a_damaged_file_does_not_hide_the_verdict():
    found = diagnosis(lost(Cause.DISCONNECTED), unreadable="a file is damaged")
    assert [finding.code for finding in (found.verdict, *found.findings)] == ["disconnected", "unreadable"]


KNOWN = [f"SR:{kind}:{cell:03}:{end}" for kind in ("VAC", "BPM") for cell in range(400) for end in ("P", "TEMP")]


@pytest.mark.parametrize(
    "typed", ["sr:vac:123:temp", " SR:VAC:123:TEMP ", "SR:VAC:123:TEMP.VAL", "VAC:123:TEMP", "SR:VCA:123:TEMP"]
)
def test_the_intended_name_is_the_first_near_match(typed):
    assert near_matches(typed, KNOWN)[0] == "SR:VAC:123:TEMP"


def test_a_name_like_no_other_has_no_near_match():
    assert near_matches("cryostat level", KNOWN) == near_matches("SR", []) == []


@given(st.text(min_size=1), st.lists(st.text(min_size=1), unique=True))
def test_near_matches_are_few_and_known(name, known):
    found = near_matches(name, known)
    assert len(found) <= 5
    assert set(found) <= set(known)
