"""Figures as they are said in a sentence."""

from gapless_common.times import SECOND

_LENGTHS = (("days", 86400), ("h", 3600), ("min", 60))


def length(nanoseconds: int) -> str:
    seconds = max(0, nanoseconds) / SECOND
    for unit, size in _LENGTHS:
        if seconds >= 2 * size:
            return f"{seconds // size:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB"):
        if count < 1024:
            return f"{count:,.0f} {unit}"
        count /= 1024
    return f"{count:,.1f} GiB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if names[3:] else "")
