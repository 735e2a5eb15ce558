"""Running commands, through the guardian."""

import asyncio
import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from gapless_common.control.jobs import LOG_BYTES, MAX_LINE_BYTES
from gapless_worker.pilot import guardian, linux

# On one machine a pilot inherits what `gapless up` was given for the archive's storage and for telemetry.
_WITHHELD = ("GAPLESS_", "AWS_", "OTEL_")


class Exit(NamedTuple):
    log: str
    # None if it never ran.
    code: int | None = None
    error: str = ""
    # The pilot's lease ran out.
    lapsed: bool = False


def clean_environment(inherited: Mapping[str, str]) -> dict[str, str]:
    kept = {name: value for name, value in inherited.items() if not name.startswith(_WITHHELD)}
    # So that `python` is the one with pyarrow, even from a virtual environment that was not activated.
    search, own = kept.get("PATH", os.defpath).split(os.pathsep), os.path.dirname(sys.executable)
    return kept | {"PATH": os.pathsep.join(search if own in search else [own, *search])}


class Commands:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self._process = process
        self._running: dict[str, tuple[asyncio.Future[Exit], Callable[[str], None]]] = {}

    @classmethod
    async def open(cls, lock: int, hidden: Sequence[Path]) -> Self:
        """The guardian keeps the descriptor `lock` open until every command is dead."""
        # Should the guardian be killed, what its commands leave behind falls to the pilot.
        linux.adopt_orphans()
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", guardian.__name__, str(LOG_BYTES), *map(str, hidden)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=clean_environment(os.environ),
            pass_fds=[lock],
            start_new_session=True,
            limit=MAX_LINE_BYTES,
        )
        return cls(process)

    async def listen(self) -> None:
        """Returns when the guardian has ended, and every command with it."""
        assert self._process.stdout
        while (line := await self._process.stdout.readline()).endswith(b"\n"):
            reply = json.loads(line)
            result, on_log = self._running[attempt := reply.pop("attempt")]
            if reply.keys() == {"log"}:
                on_log(reply["log"])
            else:
                del self._running[attempt]
                result.set_result(Exit(**reply))
        await self._process.wait()
        guardian.kill_descendants()

    def start(
        self, attempt: str, command: Sequence[str], env: Mapping[str, str], on_log: Callable[[str], None]
    ) -> asyncio.Future[Exit]:
        """Do not cancel the result."""
        result = asyncio.get_running_loop().create_future()
        self._running[attempt] = (result, on_log)
        self._send(start=attempt, command=command, env=env)
        return result

    def stop(self, attempt: str, grace: float) -> None:
        """SIGTERM now, and SIGKILL after the grace."""
        if attempt in self._running:
            self._send(stop=attempt, grace=grace)

    def extend_lease(self, end: float) -> None:
        self._send(lease=end)

    def close(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()

    def _send(self, **order: object) -> None:
        assert self._process.stdin
        if not self._process.stdin.is_closing():
            self._process.stdin.write(json.dumps(order).encode() + b"\n")
