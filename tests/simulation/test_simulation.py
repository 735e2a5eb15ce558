"""A few seeds, and proof that the simulation can fail. CI runs hundreds, and `make simulate` 10,000."""

import pytest

from gapless_operator.core.model.graph import Hold
from gapless_operator.core.model.link import Link as MasterLink
from gapless_operator.core.origins import Origins
from gapless_worker.control.link import Link as WorkerLink
from tests.simulation import trial
from tests.simulation.invariants import Violation
from tests.simulation.world import World


# In the last two, a holder connects while the order to stop it is on its way.
@pytest.mark.parametrize("seed", [*range(20), 1835, 3991])
def test_invariants_hold(seed):
    trial.run(seed)


def test_a_seed_replays_exactly():
    first, second = trial.Trial(7), trial.Trial(7)
    first.run()
    second.run()
    assert first.world.observer.log == second.world.observer.log


def first_violation():
    with pytest.raises(Violation) as caught:
        for seed in range(300):
            trial.run(seed)
    assert "python -m tests.simulation --seed" in caught.value.__notes__[0]
    return str(caught.value)


def test_it_catches_a_master_that_does_not_wait_for_data_to_flow(monkeypatch):
    monkeypatch.setattr(Hold, "records", property(lambda hold: hold.worker.present and not hold.stopping))
    assert "break before make" in first_violation()


def test_it_catches_a_master_that_leaves_each_holder_to_choose_its_server(monkeypatch):
    monkeypatch.setattr(Origins, "follow", lambda *_: None)
    assert "is read from the servers" in first_violation()


def test_a_move_of_many_channels_takes_one_start_for_each_origin(monkeypatch):
    world, starts, original = World(), [], MasterLink._next_command
    world.servers = ["A", "B"]
    world.apply_pool("default")
    world.start_worker("w1")
    world.apply_subscription("s", channels=[f"c{number}" for number in range(500)])
    world.run(5)

    def noting(link):
        starts.extend((command := original(link)).starts)
        return command

    monkeypatch.setattr(MasterLink, "_next_command", noting)
    world.workers["w1"].link.draining = True
    world.run(2)
    world.start_worker("w2")
    world.run(20)
    assert [(len(start.channels), start.origin) for start in starts] == [(500, "B")]


def test_it_catches_a_worker_that_forgets_the_epoch(monkeypatch):
    original = WorkerLink.open

    def forgetful(link):
        link.epoch = 0
        original(link)

    monkeypatch.setattr(WorkerLink, "open", forgetful)
    assert "obeyed the old epoch" in first_violation()


def test_it_catches_a_master_that_never_sends_a_command_again(monkeypatch):
    original = MasterLink.due
    monkeypatch.setattr(MasterLink, "due", lambda link, *rest: None if link.in_flight else original(link, *rest))
    assert "of calm" in first_violation()
