"""/retrieval/data: samples."""

import asyncio
import re
import time
from collections.abc import Sequence
from contextlib import aclosing
from datetime import UTC
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Body, Query, Response

from gapless_archive.api import replies
from gapless_archive.api.appliance.one_type import kinds_in, of_one_type
from gapless_archive.api.appliance.operators import Operator
from gapless_archive.api.appliance.raw_writer import RawWriter
from gapless_archive.api.appliance.retrieval import Losses, Retrieval
from gapless_archive.api.appliance.text_writers import JsonWriter, PlainCsvWriter, json_values
from gapless_archive.api.formats.json_values import dumps
from gapless_archive.api.parameters import MAX_CHANNELS, Name, Text, TheReader, parsed
from gapless_archive.model.errors import BadQuery, UnknownChannels
from gapless_archive.query.chunks import Chunks, at_least_one, read_ahead
from gapless_archive.query.reader import Reader
from gapless_common.metadata import Metadata
from gapless_common.samples import Samples
from gapless_common.times import FIRST_DATE_NS, LAST_DATE_NS, SECOND, parse_time

router = APIRouter(prefix="/retrieval/data", tags=["appliance"])

Writer = RawWriter | JsonWriter | PlainCsvWriter
_SOFT, _LAST_STATUS = 15, 21
_CALL = re.compile(r"([A-Za-z]+(?:_[^(]*)?)\((.+)\)")


def plain_name(pv: str) -> str:
    return re.sub(r"\A(?:ca|pva)://|\.VAL\Z", "", pv)


async def resolve(reader: Reader, pvs: Sequence[str]) -> list[str | None]:
    """The channel that each name stands for. A channel of exactly that name comes first."""
    found: list[str | None] = [None] * len(pvs)
    for spell in (str, plain_name, lambda pv: plain_name(pv) + ".VAL"):
        if open_ := {position: spell(pv) for position, pv in enumerate(pvs) if found[position] is None}:
            for (position, name), known in zip(open_.items(), await reader.known(list(open_.values())), strict=True):
                found[position] = name if known else None
    return found


@router.get("/getData.{extension}", response_class=Response)
async def get_data(
    extension: Literal["raw", "json", "qw", "csv"],
    pv: Name,
    reader: TheReader,
    start: Annotated[Text | None, Query(alias="from")] = None,
    to: Text | None = None,
    pp: Text | None = None,
) -> Response:
    """`to` is included, and so is the last sample at or before `from`. By default the last day."""
    end = _moment("to", to) if to else time.time_ns()
    begin = _moment("from", start) if start else max(FIRST_DATE_NS, end - 86400 * SECOND)
    if begin > end:
        raise BadQuery(f"from ({start}) is after to ({to or 'now'})")
    [name] = await resolve(reader, [pv])
    if name is None and (call := _CALL.fullmatch(pv)):
        pp, pv = call.groups()
        [name] = await resolve(reader, [pv])
    operator = Operator.parse(pp) if pp else None
    if name is None:
        raise UnknownChannels([pv])

    retrieval = await Retrieval.open(reader, name, begin, end)
    metadata = (await reader.latest_metadata([name]))[0] or Metadata()

    async def read() -> Chunks:
        return await operator.apply(retrieval) if operator else retrieval.after_prior(retrieval.in_range())

    chunks = await read()
    if extension != "csv":
        [facts] = await reader.facts([name])
        chunks = of_one_type(chunks, await kinds_in(await read()) if facts and facts.type_changes else ())
    writer: Writer
    if extension == "raw":
        writer = RawWriter(name, metadata, begin)
    else:
        writer = PlainCsvWriter() if extension == "csv" else JsonWriter(name, metadata, quick=extension == "qw")
    return replies.Stream(_written(chunks, writer, Losses(retrieval.holes)), writer.media_type)


@router.post("/getDataAtTime")
async def get_data_at_time(
    pvs: Annotated[list[Name], Body(max_length=MAX_CHANNELS)], reader: TheReader, at: Text | None = None
) -> Response:
    """Names that are unknown, or have no sample by then, are left out."""
    moment = _moment("at", at) if at else time.time_ns()
    known = {pv: name for pv, name in zip(pvs, await resolve(reader, pvs), strict=True) if name}
    asked, names = list(known), list(dict.fromkeys(known.values()))
    samples = await reader.at(names, moment)

    def encode() -> bytes:
        rows = _with_epics_statuses(samples).rows[["channel", "time", "severity", "status"]].tolist()
        found = {
            names[position]: {"secs": ns // SECOND, "nanos": ns % SECOND, "val": value, "severity": severity}
            | {"status": status}
            for (position, ns, severity, status), value in zip(rows, json_values(samples), strict=True)
        }
        return dumps({pv: found[known[pv]] for pv in asked if known[pv] in found})

    return Response(await asyncio.to_thread(encode), media_type="application/json")


def _moment(parameter: str, text: str) -> int:
    # Scripts ask for everything with years such as 0001 and 9999.
    if (year := re.match(r"([0-9]{4})-[0-9]{2}-", text)) and not 1700 <= int(year[1]) <= 2250:
        return FIRST_DATE_NS if int(year[1]) < 1700 else LAST_DATE_NS
    return parsed(parameter, lambda written: parse_time(written, UTC), text)


def _with_epics_statuses(samples: Samples) -> Samples:
    """Clients look a status up in the table of EPICS."""
    if not (foreign := samples.rows["status"] > _LAST_STATUS).any():
        return samples
    rows = samples.rows.copy()
    rows["status"][foreign] = np.where(rows["severity"][foreign], _SOFT, 0)
    return Samples(rows, samples.blobs)


async def _written(chunks: Chunks, writer: Writer, losses: Losses) -> replies.Body:
    """The prior sample waits for the first chunk, so that a damaged file there is still an ordinary error."""
    waiting: bytes | None = None
    async with aclosing(at_least_one(read_ahead(chunks))) as filled:
        async for chunk in filled:
            part = await asyncio.to_thread(writer.write, _with_epics_statuses(chunk), losses.fields(chunk))
            if waiting is None:
                waiting = part
                continue
            yield waiting
            yield part
            waiting = b""
    yield (waiting or b"") + writer.finish()
