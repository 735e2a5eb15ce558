"""/retrieval/bpl and /mgmt/bpl: names, their state, and the appliance itself."""

import json
from importlib.metadata import version
from typing import Annotated
from urllib.parse import parse_qs

from fastapi import APIRouter, HTTPException, Query, Request
from fastapi.responses import PlainTextResponse

from gapless_archive.api.appliance.data_routes import plain_name, resolve
from gapless_archive.api.parameters import MAX_CHANNELS, Pattern, TheDatabase, TheReader
from gapless_archive.master.placements import describe
from gapless_archive.model.errors import BadQuery
from gapless_archive.model.results import Gap
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.search import Search, search
from gapless_common.batch import Cause
from gapless_common.database import Database

router = APIRouter(tags=["appliance"])

_VERSION = f"Gapless {version('gapless')}"
_MAX_GLOBS = 100
_STATUS = {"Suspended": "Paused", "Removed": "Paused"}
_CHANGES = (
    "abortArchivingPV addAlias appendAndAliasPV archivePV changeArchivalParameters changeTypeForPV "
    "consolidateDataForPV deletePV importConfig modifyMetaFields pauseArchivingPV putPVTypeInfo "
    "reassignAppliance removeAlias renamePV reshardPV resumeArchivingPV uploadChannelArchiverConfig"
)


@router.get("/retrieval/bpl/getMatchingPVs")
@router.get("/mgmt/bpl/getAllPVs")
async def matching_names(
    database: TheDatabase,
    reader: TheReader,
    pv: Pattern | None = None,
    regex: Pattern | None = None,
    limit: Annotated[int, Query(ge=-1, description="-1 for all.")] = 500,
) -> list[str]:
    """`pv` is a glob, and `regex` matches the whole name."""
    names = await search(database, reader, Search(plain_name(pv) if pv else None, regex or None))
    return names if limit < 0 else names[:limit]


@router.get("/retrieval/bpl/searchForPVsRegex", response_class=PlainTextResponse)
async def search_for_names(regex: Pattern, database: TheDatabase, reader: TheReader) -> str:
    return "".join(f"{name}\n" for name in await search(database, reader, Search(regex=regex)))


@router.get("/retrieval/bpl/getVersion")
async def get_version() -> dict[str, str]:
    return {"version": _VERSION}


@router.get("/mgmt/bpl/getApplianceInfo")
async def appliance_info(request: Request) -> dict[str, str]:
    """The URLs are those by which this request came, since the client can reach no others for certain."""
    base = str(request.base_url).rstrip("/")
    parts = {f"{part}URL": f"{base}/{part}/bpl" for part in ("mgmt", "retrieval", "engine", "etl")}
    return {"identity": "gapless", **parts, "dataRetrievalURL": f"{base}/retrieval", "version": _VERSION}


@router.get("/mgmt/bpl/getPVStatus")
async def pv_status(database: TheDatabase, reader: TheReader, pv: str = "*") -> list[dict[str, str]]:
    """`pv` is names and globs, with commas between."""
    return await _statuses(database, reader, [pv] if (await resolve(reader, [pv]))[0] else pv.split(","))


@router.post("/mgmt/bpl/getPVStatus")
async def post_pv_status(request: Request, database: TheDatabase, reader: TheReader) -> list[dict[str, str]]:
    """The body is a JSON list, a form with `pv`, or names with commas or lines between."""
    text = (await request.body()).decode("utf-8-sig").strip()
    if text.startswith("["):
        try:
            pvs = [item["pv"] if isinstance(item, dict) else item for item in json.loads(text)]
        except (ValueError, KeyError, RecursionError):
            raise BadQuery("the body is not a JSON list of names") from None
        if not all(isinstance(pv, str) for pv in pvs):
            raise BadQuery("the body is not a JSON list of names")
    else:
        listed = parse_qs(text).get("pv") or [text or request.query_params.get("pv", "")]
        pvs = ",".join(listed).replace("\n", ",").split(",")
    return await _statuses(database, reader, pvs)


async def refuse_change() -> None:
    raise HTTPException(
        405,
        "Gapless records what its Subscriptions name. To add, pause or remove a channel, edit a Subscription: with "
        "`kubectl apply`, or in the folder of `gapless up`. `gapless import` makes Subscriptions from channel lists.",
        {"Allow": ""},
    )


for _name in _CHANGES.split():
    router.add_api_route(f"/mgmt/bpl/{_name}", refuse_change, methods=["GET", "POST"], include_in_schema=False)


async def _statuses(database: Database, reader: Reader, pvs: list[str]) -> list[dict[str, str]]:
    pvs = [pv.strip() for pv in pvs if pv.strip()]
    if len(pvs) > MAX_CHANNELS or sum("*" in pv or "?" in pv for pv in pvs) > _MAX_GLOBS:
        raise BadQuery(f"pv holds at most {MAX_CHANNELS:,} names, of which {_MAX_GLOBS} may be globs")
    asked: dict[str, str | None] = {}
    for pv, name in zip(pvs, await resolve(reader, pvs), strict=True):
        if name is None and ("*" in pv or "?" in pv):
            asked |= {found: found for found in await search(database, reader, Search(plain_name(pv)))}
        else:
            asked[pv] = name
    names = list(dict.fromkeys(filter(None, asked.values())))
    channels = dict(zip(names, await describe(database, names), strict=True))
    # A channel stays Active for a while after its source has gone, and one that waits may be recorded meanwhile.
    recorded = {
        name: coverage.since_ns is not None and not any(map(_interrupts, coverage.gaps))
        for name, coverage in zip(names, await reader.coverage(names), strict=True)
    }
    statuses = []
    for pv, name in asked.items():
        if name is None:
            statuses.append({"pvName": pv, "status": "Not being archived"})
            continue
        state, connected = channels[name].state, recorded[name]
        status = _STATUS.get(state, "Being archived" if connected or state != "Unlisted" else "Paused")
        statuses.append({"pvName": pv, "status": status, "connectionState": str(connected).lower()})
    return statuses


def _interrupts(gap: Gap) -> bool:
    """A quiet channel whose last value is gone has an open gap while it is recorded."""
    return gap.to_ns is None and gap.cause not in (Cause.EXPIRED, Cause.DATA_LOST)
