"""Globs and regular expressions over names. RE2 takes linear time, so no pattern can hang a search."""

import time
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc
import re2

from gapless_archive.model.errors import BadQuery

MAX_PATTERN_LENGTH = 4000
_MAX_PROGRAM = 10_000
_MAX_CPU_SECONDS = 2
_NAMES_AT_ONCE = 2048


def glob_to_regex(glob: str) -> str:
    """Only `*` and `?` are special, since names hold brackets and braces."""
    return "".join({"*": ".*", "?": "."}.get(character) or re2.escape(character) for character in glob)


def check_regex(regex: str) -> None:
    if len(regex) > MAX_PATTERN_LENGTH:
        raise BadQuery(f"a regular expression has at most {MAX_PATTERN_LENGTH:,} characters")
    options = re2.Options()
    options.log_errors = False
    options.max_mem = 2**20
    try:
        # Alone first: `a)(b` is valid once it is wrapped.
        size = max(re2.compile(form, options).programsize for form in (regex, _whole(regex)))
    except re2.error as error:
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error.args[0]
        raise BadQuery(f"the regular expression is not valid RE2: {reason}") from None
    if size > _MAX_PROGRAM:
        raise BadQuery("the regular expression is too complex")


def matching(names: Sequence[str], regex: str) -> list[str]:
    """The names that match as a whole. Arrow runs RE2 over a column, without the interpreter's lock."""
    check_regex(regex)
    column = pa.array(names, pa.string())
    deadline = time.thread_time() + _MAX_CPU_SECONDS * (1 + len(names) / 10**6)
    found: list[str] = []
    for start in range(0, len(names), _NAMES_AT_ONCE):
        if time.thread_time() > deadline:
            raise BadQuery("the regular expression takes too long over these names; simplify it")
        part = column.slice(start, _NAMES_AT_ONCE)
        found += part.filter(pc.match_substring_regex(part, _whole(regex))).to_pylist()
    return found


def _whole(regex: str) -> str:
    return rf"\A(?:{regex})\z"
