"""What an IOC posts, stamps and leaves unsaid, by Channel Access and by both of its pvAccess servers."""

import asyncio
import itertools
import time
from contextlib import AsyncExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from gapless_common.alarms import AlarmStatus
from gapless_common.batch import Cause
from gapless_common.resources.source import SourceSpec
from gapless_common.samples import Flag
from gapless_worker.conformance.trial import Trial
from gapless_worker.recording import audit
from gapless_worker.sources.pva import source as pva_source
from tests.support.epics.ioc import Ioc
from tests.support.epics.ioc_soft import SoftServer
from tests.support.epics.reading import Reading

LIMITS = "field(HIHI, 10) field(HHSV, MAJOR) field(LOLO, -10) field(LLSV, MAJOR) field(VAL, 0) field(PINI, YES)"
DATABASE = (
    "".join(f"record(ao, {name}) {{ {LIMITS} }}\n" for name in ("A", "R", "alarming", "healthy"))
    + """
record(ao, "masked") { field(ADEL, 10) field(VAL, 0) field(PINI, YES) }
record(ao, "coarse") { field(MDEL, 10) field(VAL, 0) field(PINI, YES) }
record(ao, "adel") { field(ADEL, 10) field(VAL, 0) field(PINI, YES) }
record(ao, "mdel") { field(MDEL, 10) field(VAL, 0) field(PINI, YES) }
record(ao, "failing") { field(ADEL, 10) field(VAL, 0) field(PINI, YES) }
record(ao, "unposted") { field(VAL, 0) field(PINI, YES) }
record(ao, "nan") { field(VAL, NaN) field(PINI, YES) }
record(calc, "passive") { field(CALC, "VAL+1") field(PINI, YES) }
record(calc, "steady") { field(CALC, "5") field(SCAN, ".1 second") field(PINI, YES) }
record(mbbo, "enum") { field(ZRST, "off") field(ONST, "on") field(VAL, 1) }
record(int64out, "int64") { field(VAL, 9007199254740993) }
record(stringout, "text") { field(VAL, "20 °C") }
record(waveform, "floats") { field(FTVL, FLOAT) field(NELM, 5) field(INP, [0.1, 0.2]) }
record(waveform, "float") { field(FTVL, FLOAT) field(NELM, 1) field(INP, [0.1]) }
record(waveform, "empty") { field(FTVL, SHORT) field(NELM, 5) }
record(waveform, "texts") { field(FTVL, STRING) field(NELM, 3) field(INP, ["a", "温度"]) }
record(ai, "linked") { field(INP, "nowhere CA") }
record(ao, "poke") { field(FLNK, "linked") }
"""
).encode() + b'record(mbbo, "latin") { field(ZRST, "5 \xb5A") field(ONST, "a \\"b\\"") field(DESC, "20 \xb0C") }\n'


@pytest.fixture(scope="module", params=["ca", "pva", "qsrv"])
def ioc(request):
    with Ioc(DATABASE, protocol=request.param) as ioc:
        ioc.kind = request.param
        yield ioc


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(pva_source, "FIELD_TIMEOUT", 2.0)
    monkeypatch.setattr(audit, "GRACE_SECONDS", 1.0)


def reading_of(ioc, *names, **spec):
    return Reading(ioc.protocol, names, endpoint=ioc.endpoint, **spec)


def trial_of(ioc, name):
    spec = SourceSpec(protocol=ioc.protocol, endpoint=ioc.endpoint)
    return Trial(SimpleNamespace(spec=spec, secret_dir=None), None, name)


async def test_a_field_that_is_posted_only_as_a_value_is_followed(ioc):
    async with reading_of(ioc, "A.SEVR") as reading:
        await reading.connected()
        for count, value in enumerate((11, 0, 11), 2):
            ioc.put("A", value)
            updates = await reading.reaches("A.SEVR", count)
        assert [update.value for update in updates] == [0, 2, 0, 2]
        assert not any(update.flags for update in updates[1:])
        assert [update.severity for update in updates] == ([0, 2, 0, 2] if ioc.kind == "ca" else [0] * 4)
    async with reading_of(ioc, "A.SEVR") as later:
        await later.connected()
        assert later["A.SEVR"].updates[0][:4] == updates[-1][:4]


async def test_a_subscription_can_set_the_mask(ioc):
    async with reading_of(ioc, "masked", epics={"mask": ["value"]}) as reading:
        await reading.connected()
        ioc.put("masked", 2)
        await reading.reaches("masked", 2)
        assert reading["masked"].values == [0, 2]


async def test_only_the_pvaccess_server_of_base_applies_the_monitor_deadband(ioc):
    async with reading_of(ioc, "coarse") as reading:
        await reading.connected()
        ioc.put("coarse", 2)
        ioc.put("coarse", 20)
        await reading.until(lambda: 20 in reading["coarse"].values)
        assert reading["coarse"].values == ([0, 20] if ioc.kind == "qsrv" else [0, 2, 20])


async def test_a_put_to_a_limit_is_stored_under_its_arrival(ioc):
    async with trial_of(ioc, "R.HIHI") as trial:
        ioc.put("R", 1)
        put_ns = time.time_ns()
        ioc.put("R.HIHI", 12)
        await trial.until(lambda: 12 in trial.values, "the limit")
    sample = trial.samples[trial.values.index(12)]
    assert sample.flags & Flag.RETIMED
    assert sample.other_time_ns < put_ns < sample.time_ns


@pytest.mark.parametrize("protocol", ["ca", "pva"])
async def test_too_many_nanoseconds_are_no_time_and_do_not_spoil_the_next(protocol):
    with SoftServer({"pv": 0.0}, protocol=protocol) as server:
        async with trial_of(server, "pv") as trial:
            server.put_at("pv", 1.0, int(time.time()), 0xFFFFFFFF)
            await trial.until(lambda: 1 in trial.values, "the malformed update")
            arrived_ns = time.time_ns()
            server.put("pv", 2.0)
            await trial.until(lambda: 2 in trial.values, "the sound update")
    _, malformed, sound = trial.samples
    assert malformed.flags & Flag.RETIMED
    assert malformed.time_ns < arrived_ns < sound.time_ns
    assert not sound.flags


async def test_alarms_have_their_epics_status(ioc):
    async with reading_of(ioc, "alarming") as reading:
        await reading.connected()
        for count, value in enumerate((11, -11, 0), 2):
            ioc.put("alarming", value)
            updates = await reading.reaches("alarming", count)
        assert [(update.severity, update.status) for update in updates] == [(0, 0), (2, 3), (2, 5), (0, 0)]
        assert reading["alarming"].metadata.alarm_message == ""


async def test_an_alarm_with_a_text_of_its_own_keeps_it(ioc):
    async with reading_of(ioc, "linked") as reading:
        await reading.connected()
        ioc.put("poke", 1)
        last = (await reading.reaches("linked", 2))[-1]
        assert (last.severity, last.status) == (3, AlarmStatus.LINK)
        assert reading["linked"].metadata.alarm_message == ("" if ioc.kind == "ca" else "field INP")


async def test_text_keeps_its_characters(ioc):
    async with reading_of(ioc, "text", "texts", "latin", "latin.DESC") as reading:
        await reading.connected()
        assert reading["text"].values == reading["latin.DESC"].values == ["20 °C"]
        assert reading["texts"].values[0].tolist() == ["a", "温度"]
        assert reading["latin"].metadata.labels == ("5 µA", 'a "b"')


async def test_audits_find_no_fault_with_a_healthy_ioc_and_process_nothing(ioc, impatient):
    names = ["adel", "mdel", "adel.RVAL", "adel.OVAL", "healthy.EGU", "healthy.LOLO", "healthy.SEVR", "passive"]
    names += ["steady", "steady.UDF", "nan", "enum", "int64", "text", "floats", "float", "empty", "texts"]
    if ioc.protocol == "ca":
        names += ["text.VAL$", 'healthy.{"dbnd":{"abs":100}}']

    async def passes(trial):
        # The first may have been asked for before the changes.
        enough = trial.auditor.agreements + 2
        await trial.until(lambda: trial.auditor.agreements >= enough or trial.auditor.failures, "two audits")
        return not trial.auditor.failures and Cause.SILENT not in trial.causes

    async with AsyncExitStack() as stack:
        trials = await asyncio.gather(*(stack.enter_async_context(trial_of(ioc, name)) for name in names))
        for name, value in (("adel", 3), ("mdel", 3), ("healthy", 11)):
            ioc.put(name, value)
        verdicts = await asyncio.gather(*map(passes, trials))
    assert list(itertools.filterfalse(dict(zip(names, verdicts, strict=True)).get, names)) == []
    assert ioc.values(["passive"]) == {"passive": 1}


async def test_what_changes_unposted_and_past_its_deadband_is_a_gap_and_is_stored(ioc, impatient):
    async def is_found(trial, value):
        await trial.until(lambda: value in trial.values and trial.reading.covering, f"{value}")
        return Cause.SILENT in trial.causes

    async with trial_of(ioc, "failing") as value, trial_of(ioc, "unposted.LALM") as field:
        ioc.put_silently("failing", 25)
        ioc.put("unposted", 7)
        assert await asyncio.gather(is_found(value, 25), is_found(field, 7)) == [True, True]


async def test_a_deadband_is_found_on_a_server_that_must_first_be_searched_for_it():
    with SoftServer({"pv": 0.0, "pv.SCAN": "Passive", "pv.ADEL": 1.0, "pv.MDEL": 4.0}) as server:
        async with reading_of(server, "pv") as reading:
            await reading.connected()
            reading.source.audit(list(reading.recorder.channels), doubted=True)
            (answer,) = await reading.until(lambda: reading["pv"].audits)
            assert answer.deadband == 8


@pytest.mark.parametrize("limit", [None, "16384", "900000"])
async def test_an_array_of_800_kb_from_pcaspy_is_recorded_or_its_limit_is_named(limit):
    values = np.arange(100_000.0)
    environment = {"EPICS_CA_MAX_ARRAY_BYTES": limit, "EPICS_CA_AUTO_ARRAY_BYTES": "NO"} if limit else {}
    with SoftServer({"image": values}, environment=environment) as server:
        async with reading_of(server, "image") as reading:
            channel = reading["image"]
            await reading.until(lambda: channel.values or "EPICS_CA_MAX_ARRAY_BYTES" in channel.reason)
            if limit == "900000":
                np.testing.assert_equal(channel.values, [values])
            else:
                assert "EPICS_CA_MAX_ARRAY_BYTES=800116" in channel.reason
