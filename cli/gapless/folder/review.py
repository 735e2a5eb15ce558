"""What `gapless check` finds in a folder."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path

from pydantic import BaseModel

from gapless.folder.resources import load_file
from gapless.folder.watch import Folder
from gapless_common.resources.conditions import fits
from gapless_common.resources.refusals import NAME_FORMS
from gapless_common.resources.snapshot import Entry, Problem
from gapless_common.resources.subscription import Subscription
from gapless_worker.sources.registry import protocols

# Plain `kubectl apply` copies an object into an annotation, which may not be larger.
APPLY_LIMIT = 256 * 2**10


class Review(BaseModel):
    # Counts by kind. Like the channels, they leave out the files that have a problem.
    resources: dict[str, int]
    channels: int
    problems: list[Problem]
    warnings: list[Problem]


def review(path: Path) -> Review:
    if path.is_dir():
        folder = Folder(path)
        folder.look(0)
        entries, problems = [entry for entry in folder.snapshot.entries if entry.file], folder.snapshot.problems
    else:
        contents = load_file(path, path.name)
        entries = [Entry(resource=resource, file=path.name, createdNs=0) for resource in contents.resources.values()]
        problems = contents.problems
    if not entries and not problems:
        problems = [Problem(file=str(path), message="has no resources; they go in files named *.yaml or *.yml")]
    subscriptions = [(entry.file, entry.resource) for entry in entries if isinstance(entry.resource, Subscription)]
    return Review(
        resources=Counter(entry.resource.kind for entry in entries),
        channels=len({name for _, subscription in subscriptions for name in _archived_names(subscription)}),
        problems=problems,
        warnings=[Problem(file=file, field=field, message=message) for file, field, message in _doubts(subscriptions)],
    )


def _archived_names(subscription: Subscription) -> list[str]:
    return [subscription.spec.source.prefix + name for name in subscription.spec.channels]


def _doubts(subscriptions: Sequence[tuple[str, Subscription]]) -> Iterator[tuple[str, str, str]]:
    unavailable = {protocol.name: protocol.unavailable for protocol in protocols()}
    holders: dict[str, str] = {}
    for file, subscription in subscriptions:
        name, protocol = subscription.metadata.name, subscription.spec.source.protocol
        if reason := unavailable.get(protocol, f"no source for {protocol} is installed here: {', '.join(unavailable)}"):
            yield file, "spec.source.protocol", f"{name}: {reason}"
        if subscription.spec.source.name_servers and protocol in ("mqtt", "opcua", "tango"):
            yield file, "spec.source.nameServers", f"{name}: {protocol} does not use name servers"
        if (form := NAME_FORMS.get(protocol)) and (
            malformed := [channel for channel in subscription.spec.channels if not fits(channel, form.pattern)]
        ):
            yield file, "spec.channels", f"{name} cannot record {_some(malformed)}: not {form.noun}; {form.advice}"
        channels = Counter(_archived_names(subscription))
        if repeated := [channel for channel, count in channels.items() if count > 1]:
            yield file, "spec.channels", f"{name} lists {_some(repeated)} more than once"
        if shared := [channel for channel in channels if holders.setdefault(channel, name) != name]:
            yield file, "spec.channels", f"{name} and {holders[shared[0]]} both name {_some(shared)}; the older wins"
        if (retention := subscription.spec.retention) and retention < 86400:
            yield file, "spec.retention", f"{name} deletes samples after only {timedelta(seconds=round(retention))}"
        if len(subscription.model_dump_json(exclude_defaults=True).encode()) > APPLY_LIMIT:
            yield file, "spec.channels", f"{name} is too large for `kubectl apply`; split it, or use --server-side"


def _some(channels: Sequence[str]) -> str:
    return channels[0] + (f" and {len(channels) - 1:,} more" if channels[1:] else "")
