"""Finding channels by name, label and state."""

import asyncio
import re
from collections.abc import Sequence
from dataclasses import dataclass

from gapless_archive.master.placements import State, subscribed_names, subscription_labels
from gapless_archive.model.errors import BadQuery, UnknownChannels
from gapless_archive.query.reader import Reader
from gapless_archive.query.reads.patterns import check_regex, glob_to_regex, matching
from gapless_common.database import Database


@dataclass(frozen=True)
class Search:
    """A channel must meet all that is set."""

    glob: str | None = None
    regex: str | None = None
    labels: Sequence[str] = ()
    subscription: str | None = None
    state: State | None = None
    quarantined: bool | None = None


_LABEL = re.compile(r"!(?P<absent>[^=!]+)|(?P<key>[^=!]+)(?:(?P<operator>==?|!=)(?P<value>.*))?")


async def require_known(reader: Reader, names: Sequence[str]) -> None:
    if unknown := [name for name, known in zip(names, await reader.known(names), strict=True) if not known]:
        raise UnknownChannels(unknown)


async def search(database: Database, reader: Reader, wanted: Search) -> list[str]:
    """Sorted by code point."""
    patterns = [] if wanted.glob in (None, "*") else [glob_to_regex(wanted.glob or "")]
    if wanted.regex is not None:
        check_regex(wanted.regex)
        patterns.append(wanted.regex)
    unlisted = wanted.state == "Unlisted"
    subscriptions = _with_labels(await subscription_labels(database), wanted.labels) if wanted.labels else None
    filters = (subscriptions, wanted.subscription, wanted.state, wanted.quarantined)
    text = await subscribed_names(database, *([None] * len(filters) if unlisted else filters))
    # A channel that no Subscription names has no labels either.
    of_subscription = subscriptions is not None or wanted.subscription is not None or wanted.quarantined
    stored = await reader.names() if not of_subscription and wanted.state in (None, "Unlisted") else []

    def choose() -> list[str]:
        listed = text.split("\n") if text else []
        names = sorted(set(stored).difference(listed) if unlisted else dict.fromkeys(stored + listed))
        for pattern in patterns:
            names = matching(names, pattern)
        return names

    return await asyncio.to_thread(choose)


def _with_labels(labelled: dict[str, dict[str, str]], requirements: Sequence[str]) -> list[str]:
    for requirement in ",".join(requirements).split(","):
        if not (match := _LABEL.fullmatch(requirement.strip())):
            raise BadQuery(f"label: {requirement[:60]!r} is not KEY=VALUE, KEY!=VALUE, KEY or !KEY")
        labelled = {name: labels for name, labels in labelled.items() if _holds(match, labels)}
    return list(labelled)


def _holds(requirement: re.Match[str], labels: dict[str, str]) -> bool:
    if requirement["absent"]:
        return requirement["absent"] not in labels
    if not requirement["operator"]:
        return requirement["key"] in labels
    return (labels.get(requirement["key"]) == requirement["value"]) == (requirement["operator"] != "!=")
