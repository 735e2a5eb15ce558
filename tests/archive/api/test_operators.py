"""The appliance's ranges and operators against plain versions."""

import math
import statistics

import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_archive.api.appliance import binning
from gapless_common.times import SECOND, format_time
from tests.archive.api.history import examples, grouped, numbers, ranges, store_histories
from tests.archive.api.serving import at, iso

pytestmark = pytest.mark.usefixtures("small_chunks")
cases = given(which=st.integers(0, 3), span=ranges, seconds=st.sampled_from([7, 60, 300]))
few = examples(10)


def deviation(values):
    return statistics.stdev(values) if len(values) > 1 else 0


STATISTICS = {
    "mean": statistics.fmean,
    "min": min,
    "max": max,
    "std": deviation,
    "median": statistics.median,
    "variance": lambda values: deviation(values) ** 2,
    "popvariance": statistics.pvariance,
    "jitter": lambda values: deviation(values) / statistics.fmean(values),
    "skewness": lambda values: pandas.Series(values).skew(),
    "kurtosis": lambda values: pandas.Series(values).kurt(),
}


@pytest.fixture(scope="module")
def histories(served):
    return store_histories(served)


def fetch(served, pv, span):
    times = {"start": format_time(span[0]), "to": format_time(span[1])}
    [reply] = served.json("/retrieval/data/getData.json", pv=pv, **times)
    return [(item["secs"] * SECOND + item["nanos"], item["val"], item["severity"]) for item in reply["data"]]


def assert_same(found, wanted):
    assert [(time, severity) for time, _, severity in found] == [(time, severity) for time, _, severity in wanted]
    for (_, value, _), (_, right, _) in zip(found, wanted, strict=True):
        value = [float(item) for item in value] if isinstance(value, list) else float(value)
        assert value == pytest.approx(right, nan_ok=True, abs=1e-7)


def prior(history, start):
    sample = history.last_at(start)
    return [sample] if sample and sample.time < start else []


def filled(history, span, width):
    """For each bin of the reply: its centre, the samples of the last bin that has any, and whether it is empty."""
    groups = grouped(history.within(span[0], span[1] + 1), 0, width)
    before = span[0] // width - 1
    for sample in prior(history, span[0]):
        if history.carries(sample, max(sample.time, before * width + width // 2)):
            groups[before] = [sample]
    group = None
    for index in range(before, span[1] // width + 1):
        group, centre = groups.get(index, group), index * width + width // 2
        if index in groups or (group and history.carries(group[-1], max(centre, group[-1].time))):
            yield centre, group, index not in groups


def worst(group):
    return max(sample.severity for sample in group)


def of_numbers(statistic, group):
    return statistic(numbers(group)) if numbers(group) else math.nan


@examples(30)
@given(st.integers(0, 3), ranges)
def test_a_range_includes_its_end_and_the_sample_before(served, histories, which, span):
    history = histories[which]
    wanted = prior(history, span[0]) + history.within(span[0], span[1] + 1)
    assert_same(fetch(served, history.name, span), [sample[:3] for sample in wanted])


@pytest.mark.parametrize("operator", STATISTICS)
@few
@cases
def test_statistics(served, histories, operator, which, span, seconds):
    bins = filled(histories[which], span, seconds * SECOND)
    wanted = [(centre, of_numbers(STATISTICS[operator], group), worst(group)) for centre, group, _ in bins]
    assert_same(fetch(served, f"{operator}_{seconds}({histories[which].name})", span), wanted)


@few
@cases
def test_counts(served, histories, which, span, seconds):
    history = histories[which]
    bins = filled(history, span, seconds * SECOND)
    wanted = [(centre, 0, 0) if empty else (centre, len(group), worst(group)) for centre, group, empty in bins]
    assert_same(fetch(served, f"count_{seconds}({history.name})", span), wanted)
    assert fetch(served, f"ncount({history.name})", span) == [(span[0], len(history.within(span[0], span[1] + 1)), 0)]


@pytest.mark.parametrize(("end", "position"), [("first", 0), ("last", -1)])
@few
@cases
def test_first_and_last(served, histories, end, position, which, span, seconds):
    history = histories[which]
    groups = grouped(history.within(span[0], span[1] + 1), 0, seconds * SECOND).values()
    wanted = [sample[:3] for sample in prior(history, span[0]) + [group[position] for group in groups]]
    assert_same(fetch(served, f"{end}Sample_{seconds}({history.name})", span), wanted)
    wanted = [(centre, *group[position][1:3]) for centre, group, _ in filled(history, span, seconds * SECOND)]
    assert_same(fetch(served, f"{end}Fill_{seconds}({history.name})", span), wanted)


@few
@cases
def test_choosing_samples(served, histories, which, span, seconds):
    history = histories[which]
    samples = history.within(span[0], span[1] + 1)
    assert_same(fetch(served, f"nth_{seconds}({history.name})", span), [sample[:3] for sample in samples[::seconds]])
    outline, flyers = prior(history, span[0]), []
    for group in grouped(samples, 0, seconds * SECOND).values():
        values = numbers(group)
        extremes = (min(values), max(values)) if values else ()
        outline += [s for s in group if s is group[0] or s is group[-1] or s.value in extremes]
        flyers += [s for s in group if values and abs(s.value - statistics.fmean(values)) > 2 * deviation(values)]
    calm = [sample for sample in samples if sample not in flyers]
    for operator, wanted in (("caplotbinning_%d", outline), ("flyers_%d_2", flyers), ("ignoreflyers_%d_2.0", calm)):
        assert_same(fetch(served, f"{operator % seconds}({history.name})", span), [sample[:3] for sample in wanted])


@pytest.mark.parametrize(
    ("operator", "lookups"), [("optimized", 200), ("optimLastSample", 200), ("optimLastSample", 0)]
)
@few
@given(st.integers(0, 2), ranges, st.sampled_from([5, 40, 80]))
def test_optimized(served, histories, operator, lookups, which, span, points):
    history = histories[which]
    samples = history.within(span[0], span[1] + 1)
    wanted = [sample[:3] for sample in prior(history, span[0]) + samples]
    if len(samples) > points:
        wanted = []
        seconds = max(1, (span[1] // SECOND - span[0] // SECOND) // points)
        for centre, group, empty in filled(history, span, seconds * SECOND):
            figures = [of_numbers(STATISTICS[name], group) for name in ("mean", "std", "min", "max")]
            if empty and operator == "optimLastSample":
                last = group[-1]
                wanted.append((centre, [last.value, 0, last.value, last.value, 0], worst(group)))
            else:
                wanted.append((centre, [*figures, len(numbers(group))], worst(group)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(binning, "_FEW_LOOKUPS", lookups)
        assert_same(fetch(served, f"{operator}_{points}({history.name})", span), wanted)


def test_an_empty_bin_is_filled_up_to_a_gap_and_no_further(served):
    served.record("held", [1, 61], [5.0, 7.0], gaps=[(30, 32, "worker lost")])
    found = fetch(served, "mean_10(held)", (at(0), at(79)))
    assert found == [(at(centre), value, 0) for centre, value in ((5, 5), (15, 5), (25, 5), (65, 7), (75, 7))]


def test_text_is_thinned_rather_than_averaged(served):
    served.record("words", [1, 2, 11], ["a", "b", "c"])
    for operator in ("mean_10", "median_10", "optimized_2"):
        assert fetch(served, f"{operator}(words)", (at(0), at(20))) == [(at(2), "b", 0), (at(11), "c", 0)]


@pytest.mark.parametrize(
    ("pv", "start", "complaint"),
    [
        ("loess_10(dense)", iso(0), "unknown operator 'loess'"),
        ("mean_0(dense)", iso(0), "1 or more"),
        ("mean_x(dense)", iso(0), "whole number"),
        ("mean_1(dense)", iso(-1000), "use wider bins"),
    ],
)
def test_a_bad_operator_is_refused(served, histories, pv, start, complaint):
    response = served.get("/retrieval/data/getData.raw", pv=pv, start=start, to=iso(10**7))
    assert (response.status_code, complaint in response.text) == (400, True)
