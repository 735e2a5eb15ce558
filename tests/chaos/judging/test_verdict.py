"""The chaos run is only as good as its judge."""

from tests.chaos.judging.verdict import judge

T0 = 1_800_000_000


def verdict(values, gaps=(), restarts=()):
    """Values by tenth of a second, with None where nothing was stored."""
    ns = lambda tenth: T0 * 10**9 + round(tenth * 10**8)  # noqa: E731
    data = {"time_ns": [ns(n) for n, v in enumerate(values) if v], "value": [value for value in values if value]}
    declared = [{"from_ns": ns(start), "to_ns": ns(end)} for start, end in gaps]
    return judge(data, declared, [0, *map(ns, restarts)], 0.1)


HOLED = [1, 2, *[None] * 8, 11, 12]


def test_a_hole_must_lie_within_a_gap():
    assert [hole.missing for hole in verdict(HOLED).holes] == [8]
    assert not verdict(HOLED, [(1, 10)]).undeclared
    assert not verdict(HOLED, [(1, 5), (5, 10)]).undeclared
    for gaps in ([], [(4, 10)], [(1, 7)], [(1, 4), (6, 10)]):
        assert verdict(HOLED, gaps).undeclared
    assert verdict([1, None, 3]).undeclared


def test_a_gap_is_measured_against_its_hole():
    assert [round(excess, 3) for _, excess in verdict(HOLED, [(-20, 10)]).excess] == [2.2]
    assert [round(excess, 3) for _, excess in verdict([1, 2, 3], [(0, 15)]).excess] == [1.5]


def test_a_repeat_is_found_and_a_restart_is_none():
    assert len(verdict([1, 2, 2, 3, 1]).repeats) == 2
    restarted = verdict([7, 8, None, None, None, 1, 2], [(1, 5)], restarts=[4])
    assert (restarted.repeats, restarted.undeclared, restarted.holes[0].missing) == ([], [], None)
