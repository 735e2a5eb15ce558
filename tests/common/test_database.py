"""A client that freezes or gives up keeps neither its locks nor its backend."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from gapless_common import database
from gapless_common.database import UNAVAILABLE, Database
from tests.support.waiting import TIMEOUT


async def test_a_client_frozen_between_preparing_and_running_a_statement_loses_its_locks(database_url, monkeypatch):
    monkeypatch.setattr(database, "FROZEN_SECONDS", 2)
    frozen, other, transaction = Database(database_url), Database(database_url), AsyncExitStack()
    async with other.connection() as connection:
        await connection.execute("CREATE TABLE counter AS SELECT 0 AS count")
    holder = await transaction.enter_async_context(frozen.transaction(timeout=None))
    await holder.execute("SET idle_in_transaction_session_timeout = 0; UPDATE counter SET count = count + 10")
    await holder.prepare("SELECT $1::integer")

    async with other.connection() as connection:
        assert await connection.fetchval("UPDATE counter SET count = count + 1 RETURNING count") == 1

    with pytest.raises(UNAVAILABLE):
        await transaction.aclose()
    other.close()


async def test_a_client_that_dies_while_it_waits_for_a_lock_leaves_no_backend(database_url):
    async def until_waiting(count):
        async with asyncio.timeout(TIMEOUT):
            while await holder.fetchval("SELECT count(*) FROM pg_locks WHERE objid = 77 AND NOT granted") != count:
                await asyncio.sleep(0.05)

    async with Database(database_url).connection(None) as holder, Database(database_url).connection(None) as waiter:
        await holder.execute("SELECT pg_advisory_lock(77)")
        waiting = asyncio.create_task(waiter.execute("SELECT pg_advisory_lock(77)"))
        await until_waiting(1)
        waiter._transport.abort()
        await until_waiting(0)
        with pytest.raises(UNAVAILABLE):
            await waiting
        holder.terminate()
