"""Prints what each fault of Gapless cost the IOC's counters."""

import time
from bisect import bisect
from collections import Counter, defaultdict

from tests.chaos import faults
from tests.chaos.judging.verdict import judge
from tests.chaos.plant import PERIOD

WIDEST_EXCESS = 1.0
_NONE = faults.Fault("no fault of Gapless", None)


def report(run, timed):
    """Prints what each kind of fault cost, and returns the broken promises."""
    rounds = run.rounds
    chosen, began = [round_.fault or _NONE for round_ in rounds], [round_.began for round_ in rounds]

    def cause(moment):
        # A hole begins with the last sample that was stored, a little before its fault.
        return chosen[max(0, bisect(began, moment + 1.2) - 1)]

    broken, stored, lost, longest, widest = [], Counter(), Counter(), defaultdict(float), defaultdict(float)
    for replicas, name, data, gaps in run.counters():
        verdict = judge(data, gaps, run.ioc_starts, PERIOD)
        stored[replicas] += verdict.stored
        problems = [(moment, "a value is repeated or out of order") for moment in verdict.repeats]
        problems += [(moment, "a hole is not within a declared gap") for moment in verdict.undeclared]
        for hole in (hole for hole in verdict.holes if hole.missing):
            # The next fault waits for a new sample of every channel, so a hole ends within its own.
            fault = chosen[max(0, bisect(began, hole.before) - 1)]
            lost[fault, replicas] += hole.missing
            longest[fault] = max(longest[fault], hole.seconds)
            if replicas == 2 or fault.hole == 0:
                problems.append((hole.after, f"{hole.missing} values are lost"))
            elif timed and fault.hole and hole.seconds > fault.hole:
                problems.append((hole.after, f"a hole of {hole.seconds:.2f} s is longer than {fault.hole} s"))
        for moment, excess in verdict.excess:
            widest[cause(moment)] = max(widest[cause(moment)], excess)
            # After an outage that the connection survives, nothing shows whether the IOC has merged updates.
            if timed and excess > WIDEST_EXCESS and cause(moment).hole is not None:
                problems.append((moment, f"a gap is {excess:.2f} s wider than its hole"))
        broken += [
            f"{time.strftime('%X', time.localtime(moment))} {name}, {cause(moment).name}: {what}"
            for moment, what in problems
        ]
    print(
        f"\n{'fault':<46}{'times':>6}{'lost, 2 holders':>17}{'lost, 1 holder':>16}{'longest hole':>14}{'gap wider':>11}"
    )
    for fault in (fault for fault in faults.FAULTS if fault in chosen):
        counts = f"{chosen.count(fault):>6}{lost[fault, 2]:>17}{lost[fault, 1]:>16}"
        print(f"{fault.name:<46}{counts}{longest[fault]:>12.2f} s{widest[fault]:>9.2f} s")
    print(f"\nstored: {stored[2]:,} values with two holders, {stored[1]:,} with one")
    return broken
