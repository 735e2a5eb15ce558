"""Each native read, through HTTP, against the plainest code that could answer it."""

import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_common.times import format_time
from tests.archive.api.history import TICK, examples, grouped, in_json, moments, numbers, ranges, store_histories

pytestmark = pytest.mark.usefixtures("small_chunks")
which = st.integers(0, 3)
few = examples(40)


@pytest.fixture(scope="module")
def histories(served):
    return store_histories(served)


def between(span):
    return {"start": format_time(span[0]), "to": format_time(span[1])}


def rows(reply):
    return list(zip(reply["time_ns"], reply["value"], reply["severity"], reply["event"], strict=True))


def expected(samples):
    return [(s.time, in_json(s.value), s.severity, s.event) if s else (None,) * 4 for s in samples]


@few
@given(which, ranges, st.integers(20, 300))
def test_the_pages_of_a_range_hold_each_sample_once(served, histories, which, span, limit):
    history, parameters, found = histories[which], between(span), []
    while True:
        page = served.json("data", channel=history.name, limit=limit, **parameters)
        found += rows(page)
        assert len(set(page["time_ns"][limit - 1 :])) <= 1
        if not page["truncated"]:
            break
        parameters["start"] = page["next_from"]
    assert found == expected(history.within(*span))


@few
@given(ranges)
def test_a_range_of_many_channels(served, histories, span):
    tables = served.client.read_many([history.name for history in histories], *span)
    for history in histories:
        table = tables[history.name]
        found = zip(table.time.view("i8").tolist(), map(in_json, table.value.tolist()), strict=True)
        assert list(found) == [row[:2] for row in expected(history.within(*span))]


@few
@given(moments)
def test_values_at_a_time(served, histories, time):
    reply = served.json("values", channel=[history.name for history in histories], at=format_time(time), gaps=True)
    samples = [history.last_at(time) for history in histories]
    assert rows(reply) == expected(samples)
    for history, sample, gap in zip(histories, samples, reply["gap"], strict=True):
        if sample and sample.time < time:
            assert gap == (None if history.carries(sample, time) else "worker lagged")


@few
@given(which, moments, st.integers(-100, 100).filter(bool), st.none() | st.integers(0, 7))
def test_a_count_from_a_time_or_an_event(served, histories, which, time, count, event):
    history = histories[which]
    response = served.get("take", channel=history.name, at=format_time(time), count=count, event=event)
    if event is not None:
        time = max((s.time for s in history.samples if s.event == event and s.time <= time), default=None)
    if time is None:
        assert response.status_code == 404 and f"event number {event}" in response.text
    elif count > 0:
        assert rows(response.json()) == expected([s for s in history.samples if s.time >= time][:count])
    else:
        assert rows(response.json()) == expected([s for s in history.samples if s.time <= time][count:])


@few
@given(which, ranges, st.integers(1, 3000), st.sampled_from([(None, None), (3, None), (1, 2), (None, 3)]))
def test_a_thinned_scan(served, histories, which, span, ticks, condition):
    (event, modulus), history = condition, histories[which]
    reply = served.json("scan", channel=history.name, step=ticks / 4, event=event, modulus=modulus, **between(span))
    samples = history.within(*span)
    if condition != (None, None):
        samples = [s for s in samples if s.event is not None and s.event % (modulus or 100) == (event or 0)]
    assert rows(reply) == expected(group[0] for group in grouped(samples, 0, ticks * TICK).values())


def match(history, reference, how, tolerance):
    candidates = history.samples
    if how == "event":
        candidates = [s for s in candidates if s.event is not None and s.event == reference.event]
    sides = [s for s in candidates if s.time <= reference.time][-1:]
    if how != "previous":
        sides += [s for s in candidates if s.time > reference.time][:1]
    sides = [s for s in sides if tolerance is None or abs(s.time - reference.time) <= tolerance]
    sides = [s for s in sides if how == "event" or history.carries(s, reference.time)]
    return min(sides, key=lambda sample: abs(sample.time - reference.time), default=None)


@pytest.mark.parametrize("how", ["previous", "nearest", "event"])
@examples(15)
@given(which, ranges, st.integers(0, 400))
def test_alignment(served, histories, how, which, span, ticks):
    tolerance = None if how == "previous" and ticks % 2 else ticks * TICK
    reply = served.json(
        "align",
        reference=histories[which].name,
        channel=[history.name for history in histories],
        match=how,
        tolerance=None if tolerance is None else f"{tolerance}ns",
        **between(span),
    )
    reference = histories[which].within(*span)
    assert rows(reply) == expected(reference)
    for history in histories:
        columns = (reply[f"{history.name}.{column}"] for column in ("time_ns", "value", "severity"))
        wanted = expected(match(history, sample, how, tolerance) for sample in reference)
        assert list(zip(*columns, strict=True)) == [row[:3] for row in wanted]


@few
@given(which, ranges, st.sampled_from([{"bins": 1}, {"bins": 3}, {"bins": 70}, {"width": "7.25s"}, {"width": "5m"}]))
def test_bins(served, histories, which, span, binning):
    history = histories[which]
    reply = served.json("bins", channel=history.name, **binning, **between(span))
    starts, width = reply["time_ns"], reply["width_ns"]
    if span[0] == span[1]:
        assert starts == []
        return
    assert starts[0] <= span[0] and starts[-1] < span[1] <= starts[-1] + width
    assert len(starts) <= binning["bins"] if "bins" in binning else starts[0] % width == 0
    groups = grouped(history.within(*span), starts[0], width)
    for position, start in enumerate(starts):
        group = groups.get(position, [])
        values, found = numbers(group), [reply[column][position] for column in ("min", "max", "mean", "std")]
        assert reply["count"][position] == len(group)
        assert reply["severity"][position] == max((sample.severity for sample in group), default=0)
        first, stop = max(start, span[0]), min(start + width, span[1])
        assert reply["gap"][position] == any(lost < stop and first < back for lost, back in history.gaps)
        if values:
            deviation = statistics.stdev(values) if len(values) > 1 else 0
            assert found == pytest.approx([min(values), max(values), statistics.fmean(values), deviation])
        else:
            assert found == [None] * 4


@few
@given(which, ranges.filter(lambda span: span[0] < span[1]))
def test_gaps_and_coverage(served, histories, which, span):
    history = histories[which]
    reply = served.json("gaps", channel=history.name, **between(span))
    touching = [(start, stop) for start, stop in history.gaps if start < span[1] and span[0] < stop]
    assert reply["gaps"] == [{"from_ns": start, "to_ns": stop, "cause": "worker lagged"} for start, stop in touching]
    ticks = range(*span, TICK)
    covered = [not any(start <= tick < stop for start, stop in touching) for tick in ticks]
    assert reply["coverage"] == pytest.approx(sum(covered) / len(ticks))
