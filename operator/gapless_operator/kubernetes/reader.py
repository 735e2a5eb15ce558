"""The objects of one kind, read into their model."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from pydantic import ValidationError

from gapless_common.resources.base import Resource
from gapless_common.resources.snapshot import Problem
from gapless_operator.kubernetes.kinds import Body, Kind
from gapless_operator.kubernetes.mirror import Mirror, Seen

R = TypeVar("R", bound=Resource)


class _Version(NamedTuple):
    uid: str
    generation: int
    labels: dict[str, str]


class Reader(Generic[R]):
    """Calls `changed` with a name when its resource, or what is wrong with it, has changed. A new status is neither."""

    def __init__(self, kind: Kind, model: type[R], changed: Callable[[str], None]) -> None:
        self.mirror = Mirror(kind)
        self.mirror.listeners.append(self._read)
        # The last good version of each, and the object from which it was read.
        self.good: dict[str, tuple[R, Seen]] = {}
        # What the API server let through and the model does not.
        self.problems: dict[str, Problem] = {}
        self._model, self._changed = model, changed
        self._versions: dict[str, _Version] = {}

    def recall(self, name: str, uid: str, generation: int, labels: dict[str, str], spec: Body) -> None:
        """Take a good version that another Master saw, if the present one is bad and this Master saw none as new."""
        seen, good = self.mirror.get(name), self.good.get(name)
        if seen and seen.uid == uid and name in self.problems and not (good and good[1].generation >= generation):
            # A release with other rules may have stored it.
            with suppress(ValidationError):
                self._accept(replace(seen, generation=generation, labels=labels, spec=spec))
                self._changed(name)

    def _accept(self, seen: Seen) -> None:
        written = {"metadata": {"name": seen.name, "labels": seen.labels}, "spec": seen.spec}
        # The server has refused misspelt fields. One that we do not know is from the CRD of a later release.
        self.good[seen.name] = self._model.model_validate(written, extra="ignore"), seen

    def _read(self, name: str) -> None:
        seen = self.mirror.get(name)
        if seen is None or seen.deleting:
            if self._versions.pop(name, None):
                self.good.pop(name, None)
                self.problems.pop(name, None)
                self._changed(name)
            return
        version = _Version(seen.uid, seen.generation, seen.labels)
        if self._versions.get(name) == version:
            return
        self._versions[name] = version
        try:
            self._accept(seen)
            self.problems.pop(name, None)
        except ValidationError as error:
            first = error.errors()[0]
            field = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in first["loc"]).lstrip(".")
            message = first["msg"].removeprefix("Value error, ")
            self.problems[name] = Problem(file=f"{self.mirror.kind.name}/{name}", field=field, message=message)
        self._changed(name)
