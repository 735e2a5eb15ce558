"""One member of a structure, read as if it were a channel."""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing

from gapless_archive.model.errors import BadQuery
from gapless_archive.model.kinds import ABSENT
from gapless_archive.query.chunks import Chunks
from gapless_archive.query.reader import Reader
from gapless_common.samples import Blob, Samples, ValueType
from gapless_common.values import encode_value, python_values

_MISSING = object()


async def with_field(reader: Reader, names: Sequence[str], chunks: Chunks, path: str | None) -> Chunks:
    """The path is such as `value.x` or `rows.0.name`. Without one, the chunks are as they were."""
    member = Member(path or "")
    async with aclosing(chunks):
        async for chunk in chunks:
            picked = await asyncio.to_thread(member.of, chunk) if path else chunk
            if member.seems_misspelt:
                await asyncio.to_thread(member.of, await reader.at(names))
                member.check()
            yield picked


class Member:
    def __init__(self, path: str) -> None:
        self._path = path
        self._found = False
        self._offered: str | None = None

    def of(self, samples: Samples) -> Samples:
        """A sample that lacks the member keeps its row, with no value."""
        rows = samples.rows.copy()
        blobs: list[Blob] = []
        structures = rows["type"] == ValueType.STRUCTURE
        types, values = [], []
        for structure in python_values(samples[structures]):
            member = _follow(structure, self._path)
            if member is _MISSING and self._offered is None and isinstance(structure, dict):
                self._offered = "its fields are " + ", ".join(map(str, structure))[:500]
            self._found |= member is not _MISSING
            type_, stored = (ABSENT, 0) if member is _MISSING or member is None else encode_value(member)
            types.append(type_)
            values.append(stored if isinstance(stored, int) else len(blobs))
            if not isinstance(stored, int):
                blobs.append(stored)
        if self._offered is None and (rows["type"] != ABSENT).any() and not structures.any():
            self._offered = "its values are not structures"
        rows["type"], rows["value"] = ABSENT, 0
        rows["type"][structures], rows["value"][structures] = types, values
        return Samples(rows, blobs)

    @property
    def seems_misspelt(self) -> bool:
        return self._offered is not None and not self._found

    def check(self) -> None:
        if self.seems_misspelt:
            raise BadQuery(f"field: the channel has no field {self._path!r}; {self._offered}")


def _follow(value: object, path: str) -> object:
    if isinstance(value, dict) and path in value:
        return value[path]
    step, more, rest = path.partition(".")
    if isinstance(value, dict):
        member = value.get(step, _MISSING)
    elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
        member = value[int(step)]
    else:
        return _MISSING
    return _follow(member, rest) if more else member
