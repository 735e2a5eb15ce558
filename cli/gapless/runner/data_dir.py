"""The data folder: who may use it, and what `gapless up` itself keeps there."""

import fcntl
import json
import logging
import os
import secrets
from collections.abc import Container
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from gapless.errors import GaplessError
from gapless_common.resources.snapshot import Entry, Snapshot

log = logging.getLogger(__name__)


class Started(BaseModel):
    name: str
    kind: str
    pid: int
    created: float
    orphan_signal: int


class RunState(BaseModel):
    """What the next run needs in order to take over from this one. Without it, nothing that was stored is lost."""

    version: Literal[1] = 1
    password: str = Field(default_factory=lambda: secrets.token_urlsafe(24), repr=False)
    # By the name of the process. They stay the same so that a worker of a killed run can still deliver its batches.
    ports: dict[str, int] = {}
    processes: list[Started] = []


class DataDir:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.snapshot_file = self.path / "resources.json"
        self.logs = self.path / "logs"
        # Each process leaves NAME.json here, for Prometheus's file discovery.
        self.targets = self.path / "metrics"
        self._state_file = self.path / "run.json"

    def reserve(self) -> None:
        """For the life of this process."""
        self.logs.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self.path / "up.lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = os.read(descriptor, 20).decode().strip() or "unknown"
            raise GaplessError(
                f"the data folder {self.path} is in use by another `gapless up` (pid {holder}); "
                "stop that one, or choose another --data-dir"
            ) from None
        os.ftruncate(descriptor, 0)
        os.write(descriptor, b"%d\n" % os.getpid())

    def read_state(self) -> RunState:
        try:
            return RunState.model_validate_json(self._state_file.read_bytes())
        except (FileNotFoundError, ValidationError):
            return RunState()

    def write_state(self, state: RunState) -> None:
        # Not synced: it changes with each restart of a child, which must not wait for the disk.
        _replace(self._state_file, state.model_dump_json(indent=2), durable=False)

    def keep_targets(self, names: Container[str]) -> None:
        for path in self.targets.glob("*.json"):
            if path.stem not in names:
                path.unlink(missing_ok=True)

    def read_snapshot(self) -> Snapshot | None:
        try:
            content = json.loads(self.snapshot_file.read_bytes())
            if isinstance(content, dict) and content.get("version", 1) != Snapshot().version:
                raise GaplessError(f"{self.snapshot_file} was written by a newer Gapless; run that release or later")
            if isinstance(content, dict) and isinstance(content.get("entries"), list):
                content["entries"] = list(filter(None, map(_still_valid, content["entries"])))
            return Snapshot.model_validate(content)
        except FileNotFoundError:
            return None
        except ValueError:
            log.warning("%s is damaged, so broken files have no last good version", self.snapshot_file)
            return None

    def write_snapshot(self, snapshot: Snapshot) -> None:
        _replace(self.snapshot_file, snapshot.model_dump_json(exclude_none=True), durable=True)


def _still_valid(entry: object) -> Entry | None:
    """A release with stricter rules may refuse one resource, which must not cost the others their last good version."""
    try:
        return Entry.model_validate(entry)
    except ValidationError:
        log.warning("a resource that was in force is no longer valid, and has no last good version")
        return None


def _replace(path: Path, text: str, *, durable: bool) -> None:
    """A reader finds the old content or the new. Only the owner may read it."""
    unfinished = path.with_suffix(".new")
    with open(os.open(unfinished, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8") as file:
        file.write(text)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    unfinished.replace(path)
