"""What the Master and a worker agree on about the channels that the worker holds."""

import zlib

# Of names and recipes in one command or report. With framing, it stays well under gRPC's 4 MiB.
MESSAGE_CHARACTERS = 250_000
HEARTBEAT_SECONDS = 1.0


def fingerprint(channel: str, recipe: str) -> int:
    """Combined by exclusive or, these let both sides check cheaply that they mean the same holds."""
    # CRC-32 is linear, so two holds that swapped recipes would cancel out without the multiplication.
    return zlib.crc32((recipe + channel).encode()) * 0x9E3779B1 >> 16 & 0xFFFFFFFF
