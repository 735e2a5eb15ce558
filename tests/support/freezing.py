"""Checks for any source: a server that stops answering, without closing its connections."""

import asyncio
import os
import signal
import time
from contextlib import contextmanager

from gapless_worker.conformance import Holder


@contextmanager
def frozen(process):
    """Of a child of this process, which has stopped by the time that the block begins."""
    os.kill(process.pid, signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WNOWAIT)
        yield
    finally:
        os.kill(process.pid, signal.SIGCONT)


async def check_a_freeze_is_a_gap_from_its_start(server):
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(0.0))
        await holder.until(lambda: channel.updates, "the first value")
        with frozen(server):
            frozen_ns = time.time_ns()
            await holder.until(lambda: not channel.connected, "the freeze to be noticed")
            # Nearer to the freeze than to its discovery; a reply may have been on its way.
            assert channel.since_ns < (frozen_ns + time.time_ns()) / 2
        await holder.until(lambda: channel.connected, "the reconnection")


async def check_a_channel_catches_up_only_when_its_server_answers(server):
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(0.0))
        with frozen(server):
            holder.quiesce(channel)
            holder.source.poll()
            assert not holder.has_caught_up(channel)
        await holder.until(lambda: holder.has_caught_up(channel), "the answer")


async def after_a_short_freeze(server, seconds=4.5):
    """The channel once it has heard of a change that followed, and a time in the freeze."""
    async with Holder(server.spec) as holder:
        channel = await holder.connect(server.new_channel(0.0))
        await holder.until(lambda: channel.updates, "the first value")
        with frozen(server):
            await asyncio.sleep(1)
            frozen_ns = time.time_ns()
            await asyncio.sleep(seconds - 1)
        server.publish(channel.address, 1.0)
        await holder.until(lambda: 1 in channel.values and (channel.lags or channel.delays), "the silence's end")
    assert channel.resumed == [False]
    return channel, frozen_ns
