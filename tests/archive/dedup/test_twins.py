"""The copies that two overlapping MQTT filters bring are found, and nothing else is."""

from random import Random

import pytest

from gapless_archive.dedup.twins import Arrival, twins

STEP = 20 * 10**6
CONTENTS = {"counter": lambda n, _: n, "steady": lambda *_: 1, "noise": lambda _, random: random.randrange(4)}


def kept(values, streams, random):
    """`streams` has the numbers of the messages that each filter brought. Returns the numbers that are read."""
    numbers = {
        Arrival(number * STEP + random.randrange(STEP // 4), (1, values[number]), stream, True): number
        for stream, brought in enumerate(streams, 1)
        for number in brought
    }
    copies = twins(sorted(numbers))
    return sorted(number for arrival, number in numbers.items() if arrival not in copies)


@pytest.mark.parametrize("kind", CONTENTS)
@pytest.mark.parametrize("seed", range(20))
def test_each_message_is_read_once(kind, seed):
    random = Random(seed)
    values, (begins, ends) = [CONTENTS[kind](n, random) for n in range(600)], sorted(random.sample(range(600), 2))
    assert kept(values, [range(ends), range(begins, 600)], random) == list(range(600))
    assert kept(values, [range(600), range(begins, ends)], random) == list(range(600))
    assert kept(values, [range(ends), range(ends, 600)], random) == list(range(600))


@pytest.mark.parametrize("seed", range(20))
def test_a_filter_that_was_away_for_a_while_spoils_nothing(seed):
    random = Random(seed)
    left, back = random.randrange(100, 300), random.randrange(310, 500)
    assert kept(range(600), [[*range(left), *range(back, 600)], range(20, 580)], random) == list(range(600))
