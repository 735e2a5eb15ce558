"""Following a folder, on a real file system and with a clock that the test moves."""

import os

import pytest

from gapless.folder.watch import MISSING_GRACE, TRUNCATED_GRACE, WRITING_GRACE, Folder
from gapless.runner.data_dir import DataDir
from gapless_common.resources.snapshot import Snapshot
from tests.support.site import as_yaml, pool, resource, subscription


class Follower:
    def __init__(self, root):
        self.root = root
        self.folder = Folder(root)
        self.now = 0.0

    def save(self, name, *resources):
        (path := self.root / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(as_yaml(*resources))
        return path

    def after(self, seconds=0.2):
        """The channels by Subscription, after looking for that long."""
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            self.folder.look(self.now)
        return {resource.metadata.name: resource.spec.channels for resource in self._of("Subscription")}

    def restart(self):
        self.folder = Folder(self.root, Snapshot.model_validate_json(self.folder.snapshot.model_dump_json()))

    @property
    def problems(self):
        return [str(problem) for problem in self.folder.snapshot.problems]

    @property
    def ages(self):
        return {entry.resource.metadata.name: entry.created_ns for entry in self.folder.snapshot.entries}

    @property
    def pools(self):
        return {pool.metadata.name: (pool.spec.role, pool.spec.replicas) for pool in self._of("WorkerPool")}

    def _of(self, kind):
        return [entry.resource for entry in self.folder.snapshot.entries if entry.resource.kind == kind]


RING = {"ring": ["A:1", "A:22", "A:3"]}


@pytest.fixture
def follower(tmp_path):
    (root := tmp_path / "resources").mkdir()
    follower = Follower(root)
    follower.ring = follower.save("ring.yaml", subscription("ring", RING["ring"]))
    assert follower.after(0.1) == RING
    return follower


def test_a_change_is_in_force_at_the_second_look_and_nothing_else_is_a_change(follower):
    follower.save("linac/deep/gun.YML", subscription("gun", ["G"]), subscription("buncher", ["B"]))
    assert follower.after(0.2) == RING | {"gun": ["G"], "buncher": ["B"]}
    follower.ring.write_text(follower.ring.read_text() + "# a comment\n")
    assert not any(follower.folder.look(follower.now + step) for step in range(1, 5))


def test_what_is_no_resource_file_is_ignored(follower):
    for name in [
        ".ring.yaml.swp",
        "ring.yaml~",
        "#ring.yaml#",
        "._ring.yaml",
        "~$ring.yaml",
        ".git/x.yaml",
        "secrets/s/x.yaml",
    ]:
        follower.save(name, {"not": "a resource"})
    (follower.root / ".#ring.yaml").symlink_to("someone@host.123")
    (follower.root / "loop").symlink_to(follower.root)
    (follower.root / "new.yaml").touch()
    os.mkfifo(follower.root / "pipe.yaml")
    assert (follower.after(1), follower.problems) == (RING, [])


@pytest.mark.parametrize(("content", "problem"), [("kind: [", "ring.yaml:1: not valid"), ("", "ring.yaml: is empty")])
def test_a_broken_file_keeps_its_last_good_version_also_across_a_restart(follower, content, problem):
    ages = follower.ages
    follower.ring.write_text(content)
    follower.save("other.yaml", subscription("other", ["O"]))
    assert follower.after(10) == RING | {"other": ["O"]}
    follower.restart()
    assert follower.after(10) == RING | {"other": ["O"]}
    assert [found[: len(problem)] for found in follower.problems] == [problem]
    follower.save("ring.yaml", subscription("ring", ["B"]))
    assert (follower.after()["ring"], follower.problems, follower.ages["ring"]) == (["B"], [], ages["ring"])


@pytest.mark.parametrize("while_stopped", [False, True])
def test_a_subscription_that_moves_to_a_broken_file_goes_on_until_that_is_mended_or_deleted(follower, while_stopped):
    follower.save("gone.yaml", subscription("gone", ["G"]))
    follower.after()
    (follower.root / "gone.yaml").unlink()
    moved = follower.ring.rename(follower.root / "moved.yaml")
    moved.write_text(moved.read_text() + "oops: [")
    if while_stopped:
        follower.restart()
    assert follower.after(10) == RING
    follower.restart()
    assert follower.after(10) == RING
    assert [problem.partition(":")[0] for problem in follower.problems] == ["moved.yaml"]
    moved.unlink()
    assert follower.after(2 * MISSING_GRACE) == {}


def test_a_stored_resource_that_is_no_longer_valid_costs_no_other_its_last_good_version(follower, tmp_path):
    follower.save("old.yaml", subscription("old", ["O"], replicas=3))
    follower.after()
    data = DataDir(tmp_path)
    data.snapshot_file.write_text(follower.folder.snapshot.model_dump_json().replace('"replicas":3', '"replicas":-3'))
    assert [entry.file for entry in data.read_snapshot().entries if entry.file] == ["ring.yaml"]


def test_no_half_saved_state_drops_a_channel(follower):
    whole = follower.ring.read_bytes()
    for end in range(len(whole)):
        follower.ring.write_bytes(whole[:end])
        assert follower.after(1) == RING, whole[:end]


def test_removing_the_last_channel_takes_effect_after_a_while(follower):
    follower.save("ring.yaml", subscription("ring", ["A:1", "A:22"]))
    assert follower.after(TRUNCATED_GRACE + 0.3) == {"ring": ["A:1", "A:22"]}


def test_a_file_is_not_read_while_it_is_open_for_writing(follower):
    with follower.ring.open("w") as file:
        file.write(as_yaml(subscription("ring", ["NEW"])))
        file.flush()
        assert follower.after(WRITING_GRACE + TRUNCATED_GRACE) == RING
        assert follower.problems == ["ring.yaml: is still open for writing in another program"]
    assert (follower.after(), follower.problems) == ({"ring": ["NEW"]}, [])


def test_an_editor_may_move_a_file_away_but_a_deleted_file_goes(follower):
    backup = follower.ring.rename(follower.root / "ring.yaml~")
    assert follower.after(MISSING_GRACE / 2) == RING
    follower.ring.write_bytes(backup.read_bytes())
    assert follower.after(2 * MISSING_GRACE) == RING
    follower.ring.unlink()
    assert follower.after(2 * MISSING_GRACE) == {}


def test_a_renamed_file_keeps_its_resources_and_their_age(follower):
    ages = follower.ages
    follower.ring.rename(follower.root / "a.yaml")
    for _ in range(20):
        assert (follower.after(0.1), follower.problems, follower.ages) == (RING, [], ages)
    assert follower.folder.snapshot.entries[0].file == "a.yaml"


def test_a_folder_that_is_away_stops_nothing(follower):
    away = follower.root.rename(follower.root.with_name("away"))
    assert (follower.after(10), follower.problems) == (RING, [".: cannot be read: No such file or directory"])
    away.rename(follower.root)
    assert (follower.after(), follower.problems) == (RING, [])


def test_a_name_stays_with_the_file_that_had_it(follower):
    follower.save("a.yaml", subscription("own", ["O"]))
    follower.after()
    follower.save("a.yaml", subscription("ring", ["COPY"]))
    assert follower.after() == RING | {"own": ["O"]}
    assert follower.problems == ["a.yaml:4: metadata.name: the Subscription ring is already defined in ring.yaml"]
    follower.save("ring.yaml", subscription("own", ["SWAPPED"]))
    assert (follower.after(), follower.problems) == ({"ring": ["COPY"], "own": ["SWAPPED"]}, [])


def test_what_came_later_is_younger(follower):
    follower.save("a.yaml", subscription("second", ["S"]), subscription("a-third", ["T"]))
    follower.after()
    assert follower.ages["ring"] < follower.ages["second"] < follower.ages["a-third"]


def test_pools_are_supplied_for_what_the_folder_does_not_cover(follower):
    assert follower.pools == {"default": ("Acquire", 1), "validator": ("Validate", 1)}
    selective = pool("default", 3, selector={"matchLabels": {"class": "critical"}})
    critical = subscription("critical", ["C"], labels={"class": "critical"}, replicas=3)
    follower.save("more.yaml", selective, critical, subscription("twice", ["T"], replicas=2))
    follower.after()
    assert follower.pools == {"default": ("Acquire", 3), "default-2": ("Acquire", 2), "validator": ("Validate", 1)}
    follower.save("more.yaml", pool("mine", 4), pool("checks", 2, role="Validate"))
    follower.after()
    assert follower.pools == {"mine": ("Acquire", 4), "checks": ("Validate", 2)}


def test_a_workflow_brings_a_pool_of_pilots(follower):
    spec = {"input": {"matchLabels": {"kind": "raw"}}, "steps": [{"name": "wait", "command": ["sleep", 1]}]}
    follower.save("reduce.yaml", resource("Workflow", "reduce", spec))
    follower.after()
    assert (follower.problems, follower.pools["pilots"]) == ([], ("Process", 1))


def test_a_supplied_validator_searches_where_its_workers_do(follower):
    near, far = ([{"name": "EPICS_CA_ADDR_LIST", "value": address}] for address in ("127.0.0.2", "127.0.0.3"))
    follower.save("pools.yaml", pool("main", env=near), pool("linac", env=far, selector={"matchLabels": {"a": "b"}}))
    follower.after()
    specs = {entry.resource.metadata.name: entry.resource.spec for entry in follower.folder.snapshot.entries}
    assert (specs["validator"].env, specs["validator"].selector) == (specs["main"].env, None)
    assert (specs["validator-linac"].env, specs["validator-linac"].selector) == (
        specs["linac"].env,
        specs["linac"].selector,
    )
