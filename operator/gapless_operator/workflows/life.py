"""The life of a job.

Waiting ─► Running ─► Succeeded         the archive records this, with the attempt's outputs
   ▲          │
   ├──────────┤ an attempt ends otherwise, as in the table below
   │          ▼
   └─rerun─ Parked                      Waiting and Parked become Cancelled with their run
"""

from random import Random
from typing import Literal, NamedTuple

from gapless_common.control.jobs import Outcome

# A job that takes its pilot down with it, by using up its memory for instance, must not do so for ever.
MAX_LOSSES = 20


class Rule(NamedTuple):
    # What the attempt adds to the job's counts.
    failures: int
    losses: int
    # Seconds until the next attempt. They double each time, up to the ceiling.
    first_delay: float
    ceiling: float


RULES = {
    Outcome.FAILED: Rule(failures=1, losses=0, first_delay=2.0, ceiling=300.0),
    Outcome.LOST: Rule(failures=0, losses=1, first_delay=0.25, ceiling=30.0),
    Outcome.STOPPED: Rule(failures=0, losses=0, first_delay=0.0, ceiling=0.0),
}


class Fate(NamedTuple):
    state: Literal["Waiting", "Parked"]
    failures: int
    losses: int
    delay: float


def fate(outcome: Outcome, failures: int, losses: int, retries: int, random: Random) -> Fate:
    rule = RULES[outcome]
    failures, losses = failures + rule.failures, losses + rule.losses
    delay = min(rule.first_delay * 2 ** ((failures if rule.failures else losses) - 1), rule.ceiling)
    parked = failures > retries or losses >= MAX_LOSSES
    return Fate("Parked" if parked else "Waiting", failures, losses, delay * random.uniform(0.5, 1))
