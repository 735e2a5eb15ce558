"""Statements about a spec. Each can be tested here, and written in CEL for the API server to test.

A field is a dotted path of YAML names. A pattern must match the whole text, and mean the same in Python and in RE2.
"""

import json
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import BaseModel
from pydantic.alias_generators import to_snake

# The API server's budget allows no rule that reads every entry of a list of a million.
CEL_ENTRIES = 32


def fits(text: str, pattern: str) -> bool:
    return re.fullmatch(pattern, text, re.ASCII | re.DOTALL) is not None


def as_re2(pattern: str) -> str:
    return "(?s)^(?:" + re.sub(r"\\u(\w{4})|\\U(\w{8})", r"\\x{\1\2}", pattern) + ")$"


def _cel_fits(text: str, pattern: str) -> str:
    return f"{text}.matches(r'{as_re2(pattern)}')"


@dataclass(frozen=True)
class Condition(ABC):
    """Unless it says otherwise, none holds of a field that is left out."""

    field: str

    def holds(self, spec: BaseModel) -> bool:
        value = reduce(lambda parent, name: parent and getattr(parent, to_snake(name)), self.field.split("."), spec)
        return value is not None and self._holds(value)

    def cel(self) -> str:
        names = ["self", *self.field.split(".")]
        present = [f"has({'.'.join(names[:end])})" for end in range(2, len(names) + 1)]
        return " && ".join([*present, self._cel(".".join(names))])

    @abstractmethod
    def _holds(self, value: Any) -> bool: ...

    @abstractmethod
    def _cel(self, value: str) -> str: ...


@dataclass(frozen=True)
class OneOf(Condition):
    values: tuple[str | bool, ...]

    def _holds(self, value: str | bool) -> bool:
        return value in self.values

    def _cel(self, value: str) -> str:
        return f"{value} in {json.dumps(self.values)}"


class Blank(Condition):
    """The text is empty or left out."""

    def holds(self, spec: BaseModel) -> bool:
        return not super().holds(spec)

    def cel(self) -> str:
        return f"!({super().cel()})"

    def _holds(self, value: str) -> bool:
        return value != ""

    def _cel(self, value: str) -> str:
        return f"{value} != ''"


@dataclass(frozen=True)
class Unlike(Condition):
    """The text is not empty, and does not fit."""

    pattern: str

    def _holds(self, value: str) -> bool:
        return value != "" and not fits(value, self.pattern)

    def _cel(self, value: str) -> str:
        return f"{value} != '' && !{_cel_fits(value, self.pattern)}"


@dataclass(frozen=True)
class AnyUnlike(Condition):
    """An entry of the list does not fit."""

    pattern: str

    def _holds(self, value: list[str]) -> bool:
        return not all(fits(entry, self.pattern) for entry in value)

    def _cel(self, value: str) -> str:
        return f"!{value}.all(entry, {_cel_fits('entry', self.pattern)})"


@dataclass(frozen=True)
class AllUnlike(Condition):
    """The list has entries, and none fits. In CEL it holds only of lists with at most CEL_ENTRIES."""

    pattern: str

    def _holds(self, value: list[str]) -> bool:
        return bool(value) and not any(fits(entry, self.pattern) for entry in value)

    def _cel(self, value: str) -> str:
        one_fits = f"i < size({value}) && {_cel_fits(f'{value}[i]', self.pattern)}"
        return f"size({value}) > 0 && size({value}) <= {CEL_ENTRIES} && !{[*range(CEL_ENTRIES)]}.exists(i, {one_fits})"


class NoZone(Condition):
    """The text is neither an offset from UTC nor a name in the time zone database."""

    OFFSET = r"Z|(UTC|GMT)?[-+]([01]?[0-9]|2[0-3])(:?[0-5][0-9])?"
    # Leaves out the files beside the zones, such as localtime, which differ from one machine to the next.
    NAME = r"[A-Z][-+\w]*(/[A-Z][-+\w]*)*"

    def _holds(self, value: str) -> bool:
        try:
            return not (fits(value, self.OFFSET) or (fits(value, self.NAME) and ZoneInfo(value)))
        except (KeyError, ValueError, OSError):
            return True

    def _cel(self, value: str) -> str:
        # An unknown name is an error, which refuses the spec with the rule's message. Only Go knows a zone Local.
        is_known = f"{_cel_fits(value, self.NAME)} && {value} != 'Local' && timestamp(0).getHours({value}) >= 0"
        return f"!({_cel_fits(value, self.OFFSET)} || {is_known})"
