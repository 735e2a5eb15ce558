"""A second connection, which shows that a broker ended a session's connection without itself going down."""

import asyncio
import secrets
from contextlib import suppress

from gapless_worker.sources.mqtt.broker import Broker
from gapless_worker.sources.mqtt.connection import Connection


class Witness:
    """It connects once and subscribes to nothing. MQTT 3.1.1 has no reason code for a session that is taken over."""

    def __init__(self, broker: Broker) -> None:
        self._connection = Connection(broker, broker.client_id(secrets.token_hex()), persistent=False)
        self._tried = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    async def answers(self) -> bool:
        await self._tried.wait()
        with suppress(OSError):
            await self._connection.ping()
            return True
        return False

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])
        await self._connection.close()

    async def _run(self) -> None:
        try:
            await self._connection.open()
            self._tried.set()
            while True:
                await self._connection.keep_alive()
        except (OSError, ValueError) as error:
            self._connection.abort(str(error))
        finally:
            self._tried.set()
