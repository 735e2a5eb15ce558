"""Which files to merge. It is a function of their sizes, and opens none."""

from collections.abc import Container, Sequence

from gapless_archive.parquet.parts import Kind, Part

_USUAL_INPUTS = 4
_MOST_INPUTS = 64
# Rewriting this little is not worth avoiding.
_TRIFLING_BYTES = 1 << 20
# Summaries are merged piece by piece, so their files can be larger than memory allows the others to be.
_SUMMARY_FACTOR = 16


def plan_merge(parts: Sequence[Part], unmergeable: Container[int], window_size: int, *, eager: bool) -> list[Part]:
    """Of files of one kind that follow each other, the oldest first. Empty if no merge is due."""
    limit = window_size * (_SUMMARY_FACTOR if parts and parts[0].identity.kind == Kind.SUMMARIES else 1)
    sizes = [limit + 1 if part.file in unmergeable else part.extent.bytes for part in parts]
    chosen = choose_inputs(sizes, limit, 2 if eager else _USUAL_INPUTS)
    return list(parts[chosen]) if chosen else []


def choose_inputs(sizes: Sequence[int], limit: int, fewest: int) -> slice | None:
    """A run of files that fits the limit. None of them is most of it, so a sample is rewritten only a few times."""
    for start in range(len(sizes)):
        total, largest, chosen = 0, 0, None
        for stop, size in enumerate(sizes[start : start + _MOST_INPUTS], start + 1):
            total, largest = total + size, max(largest, size)
            if total > limit:
                break
            # A run that the next file would take past the limit cannot grow, so it need not wait for more.
            full = stop < len(sizes) and total + sizes[stop] > limit
            if stop - start >= (2 if full else fewest) and (largest <= 0.6 * total or total < _TRIFLING_BYTES):
                chosen = slice(start, stop)
        if chosen:
            return chosen
    return None
