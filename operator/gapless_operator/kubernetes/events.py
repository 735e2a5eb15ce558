"""The Master's notices, as Kubernetes Events."""

import asyncio
import logging
from collections import deque
from datetime import UTC, datetime

from gapless_operator.core.model.status import Notice
from gapless_operator.kubernetes.api import Api, ApiError
from gapless_operator.kubernetes.kinds import EVENT, Body

log = logging.getLogger(__name__)

# Past these the oldest are dropped. The log has them all.
_BACKLOG = 500
_PER_SECOND = 20
_LONGEST_MESSAGE = 1000


class EventWriter:
    def __init__(self, api: Api, master: str) -> None:
        self._api, self._master = api, master
        self._backlog: deque[Body] = deque(maxlen=_BACKLOG)
        self._wake = asyncio.Event()

    def post(self, about: Body, notice: Notice) -> None:
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        event = EVENT.manifest(
            {"generateName": f"{about['name'][:200].rstrip('.-')}-"},
            involvedObject={**about, "namespace": self._api.namespace},
            type="Warning" if notice.warning else "Normal",
            reason=notice.reason,
            message=notice.message[:_LONGEST_MESSAGE],
            source={"component": "gapless", "host": self._master},
            firstTimestamp=now,
            lastTimestamp=now,
            count=1,
        )
        self._backlog.append(event)
        self._wake.set()

    async def run(self) -> None:
        while await self._wake.wait():
            self._wake.clear()
            while self._backlog:
                event = self._backlog.popleft()
                try:
                    await self._api.create(EVENT, event)
                except ApiError as error:
                    if error.refused:
                        log.warning("an Event was refused: %s", error)
                    else:
                        if len(self._backlog) < _BACKLOG:
                            self._backlog.appendleft(event)
                        await asyncio.sleep(2)
                await asyncio.sleep(1 / _PER_SECOND)
