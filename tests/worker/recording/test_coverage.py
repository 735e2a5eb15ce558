"""What a worker says that it covers."""

import numpy as np
import pytest

from gapless_archive.ingest.contents import Contents
from gapless_archive.ingest.entries import Entry, Progress
from gapless_common.batch import Cause
from gapless_common.metadata import Metadata
from gapless_common.samples import Flag
from gapless_protos.control_pb2 import CONNECTING, DOWN, FLOWING, GONE, LEAVING
from gapless_worker.recording.readings import BATCH_BYTES
from tests.worker.rig import SECOND, T0, Puppet, Rig


def test_a_quiet_channel_is_covered_by_the_watermark():
    rig = Rig()
    rig.hold("x")
    rig.wait(100)
    assert rig.marks("x") == [(0, "open")]
    assert rig.batches[-1][0].watermark_ns == T0 + 99_750_000_000


def test_a_disconnection_that_was_noticed_late_is_backdated():
    rig = Rig()
    rig.hold("x")
    rig.wait(30)
    rig.sink.disconnected([rig.handles["x"]], "no echo", since_ns=T0 + 20 * SECOND)
    assert (rig.report("x").state, rig.report("x").reason) == (DOWN, "no echo")
    rig.wait(5)
    rig.sink.connected([rig.handles["x"]])
    assert rig.marks("x") == [(0, "open"), (19.75, "source disconnected"), (35, "open")]


def test_only_a_connection_that_repeats_the_current_value_confirms_it():
    rig = Rig()
    rig.hold("x")
    rig.hold("topic", protocol="mqtt")
    rig.wait(1)
    rig.sink.lagged([rig.handles["x"]], T0, T0 + SECOND)
    rig.wait(1, room=False)
    rig.wait(1)
    openings = [mark for batch, _ in rig.batches for mark in batch.marks if not mark.cause]
    assert [(list(mark.channels), mark.time_ns) for mark in openings if mark.confirms] == [(["x"], T0)]
    assert len(openings) > 2


@pytest.mark.parametrize("transforms", [[], [{"onChange": {}}]])
def test_a_value_that_was_dropped_is_stored_when_the_source_repeats_it(transforms):
    rig = Rig()
    rig.hold("x", transforms=transforms)
    rig.wait(1)
    rig.send("x", 9, T0)
    rig.wait(1, room=False)
    rig.send("x", 9, T0, flags=Flag.INITIAL)
    assert rig.values("x") == [9]


def test_a_clock_that_is_set_back_takes_the_watermark_and_the_stamps_along():
    rig = Rig()
    rig.hold("x")
    rig.wait(3600)
    rig.send("x", 1, None)
    rig.wait(-3590)
    rig.send("x", 2, None)
    assert [sample.time for sample in rig.stored("x")] == [T0 + 3600 * SECOND, T0 + 10 * SECOND]
    progress = Progress(1, 0, 0, 0, 0)
    progress.take(Entry(b"", {}, "s", batch.sequence, 1, Contents(batch, rows, set())) for batch, rows in rig.batches)
    assert progress.watermark == T0 + 9_750_000_000


def test_a_lag_is_a_gap():
    rig = Rig()
    rig.hold("x")
    rig.wait(10)
    rig.sink.lagged([rig.handles["x"]], T0 + 2 * SECOND, T0 + 9 * SECOND)
    assert rig.marks("x") == [(0, "open"), (2, "worker lagged"), (9, "open")]


def test_a_channel_that_has_moved_is_read_for_a_second_more():
    rig = Rig()
    rig.hold("x")
    rig.holds.stop(["x"], Cause.MOVED)
    rig.wait(0.5)
    rig.send("x", 1)
    assert rig.report("x").state == LEAVING
    rig.wait(0.5)
    assert (rig.report("x").state, rig.values("x"), rig.handles) == (GONE, [1], {})


def test_a_move_does_not_claim_the_time_in_which_the_source_had_silently_failed():
    rig = Rig()
    rig.hold("x")
    rig.wait(10)
    rig.caught_up = False
    rig.holds.stop(["x"], Cause.MOVED)
    rig.wait(5)
    assert rig.report("x").state == LEAVING
    rig.sink.disconnected([rig.handles["x"]], "no echo", since_ns=T0 + 6 * SECOND)
    rig.wait(1)
    assert (rig.report("x").state, rig.marks("x")[:2]) == (GONE, [(0, "open"), (5.75, "source disconnected")])


def test_a_start_takes_back_a_stop_that_is_under_way():
    rig = Rig()
    rig.hold("x")
    rig.holds.stop(["x"], Cause.MOVED)
    rig.hold("x")
    rig.wait(5)
    assert (rig.report("x").state, rig.marks("x")) == (FLOWING, [(0, "open")])


def test_without_room_the_loss_is_a_gap_and_nothing_dropped_is_acknowledged():
    rig = Rig()
    rig.hold("x")
    rig.send("x", 1)
    rig.wait(1)
    rig.send("x", 2)
    rig.sink.when_stored(print)
    assert [cut.callbacks for cut in rig.wait(1, room=False)] == [[]]
    rig.send("x", 3)
    assert rig.wait(1, room=False) == []
    rig.wait(1)
    rig.send("x", 4)
    assert (rig.values("x"), rig.marks("x")) == ([1, 4], [(0, "open"), (0.75, "spool full"), (4, "open")])
    assert [batch.sequence for batch, _ in rig.batches] == list(range(1, len(rig.batches) + 1))


def test_after_a_skip_coverage_and_metadata_are_said_again():
    rig = Rig()
    rig.hold("x", "y")
    rig.sink.describe(rig.handles["x"], Metadata(units="mbar"))
    rig.sink.disconnected([rig.handles["y"]], "gone")
    rig.wait(1)
    rig.wait(1, resync=True)
    batch, _ = rig.batches[-1]
    assert [list(mark.channels) for mark in batch.marks] == [["x"]]
    assert "mbar" in batch.descriptions[0].metadata_json


def test_saying_coverage_again_does_not_swallow_a_disconnection():
    rig = Rig()
    rig.hold("x")
    rig.wait(1)
    rig.sink.disconnected([rig.handles["x"]], "gone")
    rig.wait(1, resync=True)
    assert rig.marks("x") == [(0, "open"), (0.75, "source disconnected")]


def test_a_backlog_is_cut_into_batches_and_only_the_last_moves_the_watermark():
    rig = Rig()
    rig.hold("wave")
    for index in range(6):
        rig.send("wave", np.full(BATCH_BYTES, index, "u1"), T0 + index)
    rig.wait(10)
    watermarks = [batch.watermark_ns for batch, _ in rig.batches]
    assert len(watermarks) == 3 and watermarks[0] == watermarks[1] < T0 < watermarks[2]
    assert [value[0] for value in rig.values("wave")] == list(range(6))


def test_a_source_that_raises_costs_a_gap_and_is_started_again():
    rig = Rig()
    rig.hold("x")
    rig.fault = KeyError("a bug in a plug-in")
    rig.wait(1)
    assert (rig.report("x").state, rig.handles) == (DOWN, {})
    assert "failed with KeyError" in rig.report("x").reason
    rig.wait(1)
    rig.wait(5)
    assert "x" in rig.handles
    assert rig.marks("x") == [(0, "open"), (0.75, "source disconnected")]


def test_a_wildcard_covers_its_matches_and_takes_them_along():
    rig = Rig()
    rig.hold("lab/#", protocol="mqtt")
    rig.handles["lab/t"] = rig.sink.child(rig.handles["lab/#"], "lab/t")
    rig.send("lab/t", 21.5, None)
    rig.wait(1)
    rig.holds.stop(["lab/#"], Cause.REMOVED)
    [cut] = rig.wait(1)
    assert rig.report("lab/#").state == LEAVING, "a resumable source lets go only once its samples are stored"
    cut.callbacks[0]()
    assert (rig.values("lab/t"), rig.marks("lab/t")) == ([21.5], [(0, "open"), (0.75, "removed")])


def test_the_archive_hears_of_a_match_once_and_again_after_a_skip():
    rig = Rig()
    rig.hold("lab/#", protocol="mqtt")
    told = []
    for resync in (False, False, True):
        rig.sink.child(rig.handles["lab/#"], "lab/t")
        rig.wait(1, resync=resync)
        told.append([(match.wildcard, list(match.channels)) for match in rig.batches[-1][0].matches])
    assert told == [[("lab/#", ["lab/t"])], [], [("lab/#", ["lab/t"])]]


def test_a_recipe_from_a_newer_master_stops_nothing():
    rig = Rig()
    rig.hold("x")
    rig.holds.start(["x"], "newer", None, False)
    rig.wait(5)
    rig.send("x", 1)
    assert rig.report("x").state not in (CONNECTING, FLOWING)
    assert (rig.values("x"), rig.marks("x")) == ([1], [(0, "open")])


def test_a_topic_that_comes_back_while_it_is_leaving_is_covered_anew(monkeypatch):
    monkeypatch.setattr(Puppet, "hand_over", lambda self, handles, successor: handles)
    rig = Rig()
    rig.hold("topic", protocol="mqtt")
    rig.holds.stop(["topic"], Cause.MOVED)
    rig.holds.after_batch.pop()()
    rig.time_ns += 5 * SECOND
    rig.hold("topic", protocol="mqtt")
    assert rig.marks("topic") == [(0, "open"), (5, "moved"), (5, "open")]
