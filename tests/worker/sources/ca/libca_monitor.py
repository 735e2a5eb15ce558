"""Prints each update that libca delivers for these channels, and then their metadata, as lines of JSON."""

import asyncio
import json
import sys

import aioca
import numpy as np

LIMITS = [f"{side}_{kind}_limit" for side in ("lower", "upper") for kind in ("disp", "ctrl", "warning", "alarm")]


def show(**fields):
    print(json.dumps(fields), flush=True)


def on_update(value):
    seconds, nanoseconds = value.raw_stamp
    alarm = [int(value.severity), int(value.status)]
    show(name=value.name, value=np.asarray(+value).tolist(), time_ns=seconds * 10**9 + nanoseconds, alarm=alarm)


async def main(names):
    events = aioca.DBE_LOG | aioca.DBE_ALARM
    options = {"events": events, "format": aioca.FORMAT_TIME, "all_updates": True}
    # With room for one element a channel is a scalar, though aioca would take it for an array that may be empty.
    monitors = [
        aioca.camonitor(info.name, on_update, count=int(info.count == 1), **options)
        for info in await aioca.cainfo(names, timeout=None)
    ]
    await asyncio.to_thread(sys.stdin.read)
    for value in await aioca.caget(names, format=aioca.FORMAT_CTRL, count=1, timeout=None):
        fields = {
            name: getattr(value, name) for name in ("units", "precision", "enums", *LIMITS) if hasattr(value, name)
        }
        show(name=value.name, native=value.datatype, **fields)
    for monitor in monitors:
        monitor.close()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1:]))
