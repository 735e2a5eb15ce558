"""CPU per update of the MQTT, OPC UA and Tango sources: the library and our decoding, without the worker's batching."""

import asyncio
import logging
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import uvloop
from paho.mqtt.publish import multiple

from gapless_worker.conformance import Holder
from tests.bench.figure import Figure
from tests.support.servers.mosquitto import Mosquitto
from tests.support.servers.opcua_server import OpcUaServer
from tests.support.servers.tango_server import TangoServer

CHANNELS = 20
UPDATES = 40_000
# Of each channel at a time, which stays within every server's queue.
BURST = 25


class Tally:
    def __init__(self):
        self.count = 0

    def __call__(self, handle, update):
        self.count += 1


async def measure(name, server, spec, publish, scale):
    async with Holder(spec, site="bench") as holder:
        channels = [holder.add(server.new_channel(0.0)) for _ in range(CHANNELS)]
        await holder.until(lambda: all(channel.updates for channel in channels), "the first values")
        holder.recorder.deliver_one = tally = Tally()
        addresses, sent, began = [channel.address for channel in channels], 0, time.process_time()
        while sent < UPDATES * scale:
            await publish(addresses, [float(sent + step + 1) for step in range(BURST)])
            sent += CHANNELS * BURST
            await holder.until(lambda sent=sent: tally.count >= sent, "the updates")
        await holder.stored()
        spent = time.process_time() - began
    assert tally.count == sent
    return Figure(f"{name}: CPU per update", spent / sent * 1e6, "µs")


async def measure_mqtt(scale):
    cases = [
        ("MQTT 5, a number at QoS 1", {}, "{}"),
        ("MQTT 3.1.1, a number at QoS 1", {"version": "v3.1.1"}, "{}"),
        ("MQTT 5, JSON with paths", {"valuePath": "v", "timePath": "t"}, '{{"v": {}, "t": 1772323200.5}}'),
    ]
    figures = []
    # The publisher has a process of its own, so that its CPU is not counted.
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), logging.disable)
    with pool, Mosquitto("max_inflight_messages 0") as server:
        for name, options, form in cases:

            async def publish(topics, values, form=form):
                messages = [(topic, form.format(value), 1) for value in values for topic in topics]
                await asyncio.wrap_future(pool.submit(multiple, messages, "127.0.0.1", server.port))

            figures.append(await measure(name, server, server.spec_with(**options), publish, scale))
    return figures


async def measure_server(name, server, scale):
    with server:
        return await measure(
            name, server, server.spec, lambda *burst: asyncio.to_thread(server.publish_many, *burst), scale
        )


def run(scale: float) -> list[Figure]:
    return [
        *uvloop.run(measure_mqtt(scale)),
        uvloop.run(measure_server("OPC UA, a double", OpcUaServer(), scale)),
        uvloop.run(measure_server("Tango, a double by archive event", TangoServer(), scale)),
    ]
