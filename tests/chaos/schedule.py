"""Puts the faults into rounds. A round has at most one fault of Gapless, and one of each source."""

from dataclasses import dataclass
from itertools import zip_longest

from tests.chaos.faults import FAULTS, LONG_OUTAGE, Fault
from tests.chaos.source_faults import SOURCE_FAULTS, SourceFault

# Faults of the sources come five at a time and beside the others, so they cost little time.
SHARE_OF_GAPLESS = 0.4


@dataclass
class Round:
    fault: Fault | None = None
    source_faults: tuple[SourceFault, ...] = ()
    # When its faults began, and when all was well again.
    began: float = 0.0
    ended: float = 0.0

    @classmethod
    def named(cls, names, began, ended):
        own = next((fault for fault in FAULTS if fault.name in names), None)
        return cls(own, tuple(fault for fault in SOURCE_FAULTS if fault.name in names), began, ended)

    @property
    def names(self):
        return [fault.name for fault in (self.fault, *self.source_faults) if fault]


def plan(count, random, protocols, only=()):
    """Each side has each of its faults once as far as `count` goes, so a short run has more than `count` in all."""
    of_sources = [fault for fault in SOURCE_FAULTS if fault.protocol in protocols]
    if only:
        named = [fault for fault in FAULTS + of_sources if any(part in fault.name for part in only)]
        chosen = (named * count)[:count]
        return _combine([f for f in chosen if f in FAULTS], [f for f in chosen if f in of_sources], random)
    own = max(min(count, len(FAULTS) - 1), round(count * SHARE_OF_GAPLESS))
    faults = FAULTS[:own] + random.choices(FAULTS, [fault.weight for fault in FAULTS], k=max(0, own - len(FAULTS)))
    source_faults = (of_sources * count)[: max(count - own, min(count, len(of_sources)))]
    random.shuffle(faults)
    random.shuffle(source_faults)
    return _combine(faults, source_faults, random)


def _combine(faults, source_faults, random):
    rounds = [Round(fault) for fault in faults]
    queues = {}
    for fault in source_faults:
        queues.setdefault(fault.protocol, []).append(fault)
    waves = [tuple(filter(None, wave)) for wave in zip_longest(*queues.values())]
    for wave in waves:
        silent = any(fault.silent for fault in wave)
        free = [r for r in rounds if not r.source_faults and r.fault is not LONG_OUTAGE]
        if fitting := [r for r in free if not (silent and r.fault.moves_channels)]:
            random.choice(fitting).source_faults = wave
        else:
            rounds.append(Round(None, wave))
    return rounds
