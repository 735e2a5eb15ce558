"""Compacting now, rebuilding the catalog of samples, and dead letters."""

import asyncio
from typing import Annotated, Any, get_type_hints

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, Field, create_model
from redis import RedisError

from gapless_archive.api.native.conventions import After, Id, Limit, Page, new_router, page
from gapless_archive.catalog import dead_letters
from gapless_archive.catalog.storages import Storages
from gapless_archive.compaction.clock import read_clock, trust_system_clock
from gapless_archive.compaction.policy import Removal, go_ahead, pending_removals
from gapless_archive.compaction.recovery.rebuild import rebuild
from gapless_archive.compaction.requests import CompactionFailed, compact_now
from gapless_archive.ingest import replay
from gapless_common.batch import BadBatch
from gapless_common.database import Database
from gapless_common.streams import connect_redis


class Compaction(BaseModel):
    done: bool
    pending: list[Removal] = Field(description="The retentions that are new or shorter, and delete nothing yet.")
    unseen_ns: int = Field(
        description="How far retention is behind the clock, after downtime or a jump. 0 if by less than a minute."
    )


class Rebuilt(BaseModel):
    files: int


# The NamedTuple itself would be sent as a JSON list.
DeadLetter = create_model("DeadLetter", **get_type_hints(dead_letters.DeadLetter))


def router(database: Database, storages: Storages, redis_url: str) -> APIRouter:
    routes = new_router("Maintenance")

    @routes.post("/compaction")
    async def compact(
        wait: Annotated[float, Query(gt=0, le=3600, description="The most seconds to wait.")] = 600,
        expire_now: Annotated[
            list[str] | None, Query(description="Subscriptions whose new retention is to delete now, for good.")
        ] = None,
        trust_clock: Annotated[bool, Query(description="The clock is right: let retention catch up with it.")] = False,
    ) -> Compaction:
        """Move all that is stored so far into files. If the wait runs out, `done` is false and the work goes on."""
        try:
            async with database.transaction() as connection:
                if expire_now:
                    await go_ahead(connection, expire_now)
                if trust_clock:
                    await trust_system_clock(connection)
        except LookupError as error:
            raise HTTPException(404, str(error)) from None
        try:
            async with asyncio.timeout(wait) as deadline:
                await compact_now(database)
        except CompactionFailed as error:
            raise HTTPException(503, str(error)) from None
        except TimeoutError:
            if not deadline.expired():
                raise
        async with database.connection() as connection:
            pending, clock = await pending_removals(connection), await read_clock(connection)
        return Compaction(done=not deadline.expired(), pending=pending, unseen_ns=clock.unseen())

    @routes.post("/rebuild")
    async def rebuild_catalog() -> Rebuilt:
        """Take in the sample files of the archive's storage that the database does not know, and give up those that
        are missing."""
        return Rebuilt(files=await rebuild(database, storages))

    @routes.get("/dead-letters")
    async def list_dead_letters(after: After = 0, limit: Limit = 100) -> Page[DeadLetter]:
        """Their `fields` are cut short, and without a batch's frame."""
        letters = await dead_letters.list_dead_letters(database, after, limit + 1)
        views: list[Any] = [DeadLetter(**letter._asdict()) for letter in letters]
        return page(views, limit)

    async def settle(letter: int, again: bool) -> None:
        action = replay.replay_dead_letter if again else dead_letters.discard_dead_letter
        try:
            async with connect_redis(redis_url) as redis:
                await action(database, redis, letter)
        except LookupError:
            raise HTTPException(404, f"there is no dead letter {letter}") from None
        except (BadBatch, ValueError) as error:
            raise HTTPException(409, f"dead letter {letter} still cannot be taken in: {error}") from None
        except RedisError as error:
            raise HTTPException(503, f"Redis is unavailable: {error}") from None

    @routes.post("/dead-letters/{letter}/replay", status_code=204)
    async def replay_dead_letter(letter: Id) -> None:
        await settle(letter, again=True)

    @routes.delete("/dead-letters/{letter}", status_code=204)
    async def discard_dead_letter(letter: Id) -> None:
        await settle(letter, again=False)

    return routes
