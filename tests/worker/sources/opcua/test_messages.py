"""Sequences of OPC UA messages that no server sends on demand, as the specification describes them."""

import math
import time
from datetime import UTC, datetime

import pytest
from asyncua import ua
from hypothesis import given
from hypothesis import strategies as st

from gapless_common.metadata import Metadata
from gapless_worker.sources.opcua.monitor import Monitor
from gapless_worker.sources.opcua.progress import MessageLost, Progress
from gapless_worker.sources.opcua.sizes import Sizes
from gapless_worker.sources.opcua.values import to_update
from gapless_worker.sources.recorder import Recorder


class Subscribed:
    def __init__(self, queue_size=100, sampling_ms=0):
        recorder = Recorder()
        (handle,) = recorder.open(["i=1"])
        self.monitor, self.channel = Monitor(recorder), recorder["i=1"]
        self.item = self.monitor.begin(handle)
        granted = {"RevisedQueueSize": queue_size, "RevisedSamplingInterval": sampling_ms}
        self.monitor.created(self.item, ua.MonitoredItemCreateResult(MonitoredItemId=1, **granted), 100)

    def publish(self, number, *statuses, more=False):
        """Returns when it was asked for."""
        values = [ua.DataValue(1.0, ua.StatusCode(status)) for status in statuses]
        changes = [ua.MonitoredItemNotification(self.item.key, value) for value in values]
        data = [ua.DataChangeNotification(changes)] if changes else []
        # The server's clock is years ahead.
        message, asked_ns = ua.NotificationMessage(number, datetime(2100, 1, 1, tzinfo=UTC), data), time.time_ns()
        self.monitor.on_publish(ua.PublishResult(MoreNotifications=more, NotificationMessage=message), asked_ns)
        self.monitor.release_held(math.inf)
        return asked_ns


def test_numbers_wrap_and_a_keep_alive_uses_none():
    server = Subscribed()
    server.publish(2**32 - 1, 0)
    server.publish(1)
    server.publish(1, 0)
    assert (len(server.channel.updates), server.channel.lags) == (2, [])


@pytest.mark.parametrize("statuses", [(), (0,)])
def test_a_missing_message_is_a_gap_from_the_one_before(statuses):
    server = Subscribed()
    asked_ns = server.publish(1, 0)
    with pytest.raises(MessageLost, match="number 2"):
        server.publish(3, *statuses)
    server.monitor.lose([server.item.handle], "lost")
    assert (server.channel.connected, server.channel.since_ns) == (False, asked_ns)


def test_an_overflow_reaches_back_by_the_sampling_interval_and_its_bit_is_not_stored():
    server = Subscribed(sampling_ms=2000)
    asked_ns = server.publish(1, 0)
    server.publish(2, 0x480)
    assert [from_ns for from_ns, _ in server.channel.lags] == [asked_ns - 2 * 10**9]
    assert server.channel.updates[-1].status == 0


def test_a_full_queue_is_counted_across_pages():
    server = Subscribed(queue_size=4)
    server.publish(1, 0, 0, 0)
    asked_ns = server.publish(2, 0, 0, 0)
    server.publish(3, 0, 0, more=True)
    assert not server.channel.lags
    server.publish(4, 0, 0)
    assert [from_ns for from_ns, _ in server.channel.lags] == [asked_ns]


def test_the_end_of_a_backlog_vouches_only_for_its_beginning():
    server = Subscribed()
    server.publish(1, 0)
    began_ns = server.publish(2, 0, more=True)
    server.publish(3, 0)
    server.publish(4, 0x480)
    assert [from_ns for from_ns, _ in server.channel.lags] == [began_ns]


@pytest.mark.parametrize(
    ("messages", "stalled"),
    [
        pytest.param([(0, 0.1, 0.1), (0.1, 0.2, 0.2)], False, id="busy"),
        pytest.param([(0, 0.5, 0.5), (0.5, 1, 1)], False, id="quiet"),
        pytest.param([(0, 0.1, 0.4), (0.4, 0.4, 0.4)], True, id="an answer is read late"),
        pytest.param([(0, 0.1, 0.1), (0.1, 0.9, 0.9)], True, id="a request arrives late"),
        pytest.param([(0, 0, 6), (6, 0, 6)], True, id="the server has no clock"),
    ],
)
def test_a_stall_is_time_in_which_the_server_could_not_send(messages, stalled):
    """Each message has the seconds at which it was asked for, sent and read."""
    progress = Progress(0.1, 0.5, 0)
    for asked, sent, read in messages:
        message = ua.NotificationMessage(1, datetime.fromtimestamp(1000 + sent, UTC), [])
        progress.begin(message, round(asked * 1e9), round(read * 1e9))
        progress.end(False)
    assert progress.stalled == stalled


@given(st.integers(0, 2**32 - 1))
def test_no_status_code_reads_as_an_epics_alarm(code):
    update = to_update(ua.DataValue(1.0, ua.StatusCode(code)), Metadata())
    assert update.status >> 16 == code >> 16
    assert not 0 < update.status < 256


def test_requests_shrink_to_one_when_refused_for_size_and_less_when_the_connection_is_only_lost():
    for error, least in (ua.uaerrors.BadTcpMessageTooLarge(), 1), (ConnectionError(), 16):
        sizes = Sizes()
        for _ in range(10):
            sizes.request_failed(len(sizes.fitting(1000 * [7])), error)
        assert len(sizes.fitting(1000 * [7])) == least
