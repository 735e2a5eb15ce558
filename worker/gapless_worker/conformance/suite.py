"""What a worker relies on in any source."""

import asyncio
import math
import secrets
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import pytest

from gapless_common.samples import Flag
from gapless_worker.conformance.holder import Holder
from gapless_worker.conformance.rules import Rules
from gapless_worker.conformance.server import Server
from gapless_worker.sources.recorder import Recording

NewHolder = Callable[[], Holder]


@pytest.mark.asyncio
class SourceConformance(Rules):
    """Derive a class named Test..., with `bad_addresses` and a fixture `server` that gives a `Server`."""

    # Names that are malformed, or that the server does not have.
    bad_addresses: ClassVar[Sequence[str]]
    # False if the protocol cannot tell a wrong name from a server that has not answered yet.
    explains_bad_addresses: ClassVar[bool] = True
    # Each must come back as it is. Leave out those that the protocol cannot carry, and add its own.
    odd_values: ClassVar[Sequence[object]] = (
        math.nan,
        math.inf,
        -math.inf,
        -0.0,
        5e-324,
        1.7976931348623157e308,
        "",
        "µm ±½ 'a' \"b\" <c>",
        np.arange(5000) / 4,
    )

    @pytest.fixture
    def new_holder(self, server: Server) -> NewHolder:
        site = secrets.token_hex(8)
        return lambda: Holder(server.spec, server.secret_dir, site=site, source=self.source)

    async def test_delivers_the_present_value_and_then_each_update(self, server: Server, new_holder: NewHolder) -> None:
        async with new_holder() as holder:
            channel = await _watch(server, holder, 0.0)
            await _count(server, holder, channel, 1, 10)
        assert channel.values == list(range(11))
        assert [bool(update.flags & Flag.INITIAL) for update in channel.updates] == [True] + 10 * [False]
        times = [update.time_ns for update in channel.updates[1:] if update.time_ns is not None]
        assert times == sorted(set(times))
        assert channel.resumed == [False]
        assert not channel.lags

    async def test_hands_over_with_nothing_lost(self, server: Server, new_holder: NewHolder) -> None:
        async with new_holder() as old, new_holder() as new:
            first = await _watch(server, old, 0.0)
            await _count(server, old, first, 1, 3)
            hand_over = _take_turns if old.source.resumable else _overlap
            second = await hand_over(server, old, first, new)
            await _count(server, new, second, 7, 9)
        if old.source.resumable:
            assert first.values + second.values == list(range(10))
        else:
            assert (first.values, second.values) == (list(range(7)), list(range(3, 10)))
            assert second.updates[0].flags & Flag.INITIAL
            # The archive removes the overlap by comparing the two.
            assert first.updates[4:] == second.updates[1:4]

    async def test_says_that_the_server_is_away_and_reconnects(self, server: Server, new_holder: NewHolder) -> None:
        async with new_holder() as holder:
            channel = await _watch(server, holder, 0.0)
            other = await asyncio.to_thread(server.new_channel, 0.0)
            await asyncio.to_thread(server.stop)
            try:
                await holder.until(lambda: not channel.connected, "the disconnection")
                assert channel.reason
                added_meanwhile = holder.add(other)
            finally:
                await asyncio.to_thread(server.start)
            await holder.until(lambda: channel.connected and added_meanwhile.connected, "the reconnection")
            await _count(server, holder, channel, 1, 3)
            await _count(server, holder, added_meanwhile, 1, 3)
        assert channel.values[-3:] == added_meanwhile.values[-3:] == [1, 2, 3]

    async def test_a_bad_name_holds_up_no_other(self, server: Server, new_holder: NewHolder) -> None:
        assert self.bad_addresses
        async with new_holder() as holder:
            bad = [holder.add(address) for address in self.bad_addresses]
            good = await _watch(server, holder, 0.0)
            if self.explains_bad_addresses:
                await holder.until(lambda: all(channel.reason for channel in bad), "a reason for each")
            await _count(server, holder, good, 1, 3)
        assert (good.values, good.resumed) == ([0, 1, 2, 3], [False])
        assert not [channel.address for channel in bad if channel.resumed or channel.updates]

    async def test_keeps_odd_values(self, server: Server, new_holder: NewHolder) -> None:
        async with new_holder() as holder:
            channels = [holder.add(await asyncio.to_thread(server.new_channel, value)) for value in self.odd_values]
            await holder.until(lambda: all(channel.updates for channel in channels), "each value")
        for channel, value in zip(channels, self.odd_values, strict=True):
            got = channel.values[0]
            assert isinstance(got, np.ndarray) == isinstance(value, np.ndarray)
            # This tells -0.0 from 0.0, and takes NaN for itself.
            np.testing.assert_equal(got, value)
            if isinstance(got, np.ndarray) and isinstance(value, np.ndarray):
                assert (got.dtype, got.shape) == (value.dtype, value.shape)

    async def test_says_nothing_of_a_removed_channel(self, server: Server, new_holder: NewHolder) -> None:
        async with new_holder() as holder:
            kept, removed, replaced = [await _watch(server, holder, 0.0) for _ in range(3)]
            address = await asyncio.to_thread(server.new_channel, 100.0)
            # Without an await, so that these updates are on their way when their channels go.
            server.publish(removed.address, 1.0)
            server.publish(replaced.address, 1.0)
            holder.remove(removed, for_good=True)
            heir = holder.add(address, holder.remove(replaced, for_good=True))
            holder.remove(holder.add(removed.address), for_good=True)
            await holder.until(lambda: heir.updates, "the channel that has the handle now")
            for channel in (removed, replaced):
                await asyncio.to_thread(server.publish, channel.address, 2.0)
            await _count(server, holder, heir, 101, 102)
            await _count(server, holder, kept, 1, 2)
        assert (heir.values, kept.values) == ([100, 101, 102], [0, 1, 2])


async def _watch(server: Server, holder: Holder, value: object) -> Recording:
    channel = holder.add(await asyncio.to_thread(server.new_channel, value))
    await holder.until(lambda: channel.updates, f"the present value of {channel.address}")
    return channel


async def _count(server: Server, holder: Holder, channel: Recording, first: int, last: int) -> None:
    """One at a time, since some servers merge updates that follow closely."""
    for value in range(first, last + 1):
        await asyncio.to_thread(server.publish, channel.address, float(value))
        await _arrival(holder, channel, value)


async def _arrival(holder: Holder, channel: Recording, value: int) -> None:
    await holder.until(lambda: value in channel.values, f"{value} from {channel.address}")


async def _overlap(server: Server, old: Holder, first: Recording, new: Holder) -> Recording:
    second = await new.connect(first.address)
    await _arrival(new, second, 3)
    for value in (4, 5, 6):
        await _count(server, new, second, value, value)
        await _arrival(old, first, value)
    old.quiesce(first)
    await old.until(lambda: old.has_caught_up(first), "the old holder to catch up")
    old.remove(first)
    return second


async def _take_turns(server: Server, old: Holder, first: Recording, new: Holder) -> Recording:
    server.publish(first.address, 4.0)
    old.quiesce(first)
    await asyncio.to_thread(server.publish, first.address, 5.0)
    await old.stored()
    await old.until(lambda: old.has_caught_up(first), "the server to know what is stored")
    if not (stays := old.hand_over(first)):
        old.remove(first)
    await asyncio.to_thread(server.publish, first.address, 6.0)
    second = await new.connect(first.address)
    # One of the two must vouch for the time between them.
    if stays:
        await old.until(lambda: old.has_caught_up(first), "the old holder to see its successor")
        assert first.connected
        old.remove(first)
    else:
        assert second.resumed == [True]
    return second
