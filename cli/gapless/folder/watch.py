"""Follows a folder, and keeps the last good version of each of its files."""

import re
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from gapless.folder.files import File, Listing, is_being_written, list_files
from gapless.folder.pools import supplied_pools
from gapless.folder.resources import AnyResource, Contents, Key, key_of, load_file
from gapless.text import BadInput, read_bytes
from gapless_common.resources.snapshot import Entry, Problem, Snapshot
from gapless_common.resources.subscription import Subscription

# Seconds. An editor may move a file away before it writes the new one.
MISSING_GRACE = 1.0
# A file that has only lost its end may be half saved.
TRUNCATED_GRACE = 5.0
# Until then, a file that is open for writing is no cause for complaint.
WRITING_GRACE = 2.0
# A resource that comes back within this time is as old as it was.
_AGE_GRACE = 60.0
_NAME = re.compile(rb"""\bname["']?:[ \t]*["']?([a-z0-9.-]+)""")


@dataclass
class _Watched:
    # The version in force. No key is in that of two files.
    good: dict[Key, AnyResource] = field(default_factory=dict)
    # What the last look found, and since when. None: the file is gone.
    seen: File | None = None
    since: float = 0.0
    # Whether `latest` was read from `seen`.
    current: bool = False
    latest: Contents = field(default_factory=Contents)
    # What has been read, but does not count before its grace is over.
    truncated: Contents | None = None


class Folder:
    def __init__(self, root: Path, previous: Snapshot | None = None, data_dir: Path | None = None) -> None:
        self._root = root
        self._data_dir = data_dir
        self._files: dict[str, _Watched] = defaultdict(_Watched)
        self._created: dict[Key, int] = {}
        self._removed: dict[Key, float] = {}
        self._closed: dict[str, str] = {}
        self._first_look = True
        self.snapshot = previous or Snapshot()
        for entry in self.snapshot.entries:
            self._created[key_of(entry.resource)] = entry.created_ns
            if entry.file:
                self._files[entry.file].good[key_of(entry.resource)] = entry.resource

    def look(self, now: float) -> bool:
        """Bring `snapshot` up to date, and say whether it changed. A file is read once two looks find it the same."""
        listing = list_files(self._root, self._data_dir)
        changed = self._first_look or listing.closed != self._closed
        self._closed = listing.closed
        for name in self._files.keys() | listing.files.keys():
            changed |= self._follow(name, listing, now)
        if not changed:
            return False
        before, self.snapshot = self.snapshot, self._assemble(now)
        first_look, self._first_look = self._first_look, False
        return first_look or before != self.snapshot

    def _follow(self, name: str, listing: Listing, now: float) -> bool:
        watched, file = self._files[name], listing.files.get(name)
        if file is None and listing.hides(name):
            return False
        if file != watched.seen:
            watched.seen, watched.since, watched.current, watched.truncated = file, now, False, None
            if not self._first_look:
                return False
        if file is None:
            if gone := self._first_look or now - watched.since >= MISSING_GRACE:
                del self._files[name]
            return gone
        if watched.current or (watched.truncated and now - watched.since < TRUNCATED_GRACE):
            return False
        if watched.good and is_being_written(file.path):
            writing = _broken(name, "is still open for writing in another program")
            if complain := now - watched.since >= WRITING_GRACE and watched.latest != writing:
                watched.latest = writing
            return complain
        contents = watched.truncated or load_file(Path(file.path), name)
        if watched.good and not contents.resources and not contents.problems:
            contents = _broken(name, "is empty; to remove its resources, delete it")
        if not watched.truncated and _is_cut_short(contents.resources, watched.good):
            watched.truncated = contents
            return False
        watched.latest, watched.current, watched.truncated = contents, True, None
        return True

    def _assemble(self, now: float) -> Snapshot:
        problems = [Problem(file=name, message=reason) for name, reason in self._closed.items()]
        problems += [problem for watched in self._files.values() for problem in watched.latest.problems]
        problems += self._adopt()
        self._shelter()
        written = [(name, resource) for name in sorted(self._files) for resource in self._files[name].good.values()]
        written += [("", pool) for pool in supplied_pools([resource for _, resource in written])]
        self._track_ages([key_of(resource) for _, resource in written], now)
        entries = [Entry(resource=r, file=name, createdNs=self._created[key_of(r)]) for name, r in written]
        return Snapshot(entries=entries, problems=sorted(problems, key=lambda p: (p.file, p.line or 0)))

    def _adopt(self) -> list[Problem]:
        """Put each file's latest version in force, unless it takes a name that another file has."""
        offers = {name: w.latest for name, w in sorted(self._files.items()) if w.current and not w.latest.problems}
        problems = []
        while clashes := self._clashes(offers):
            # The refused keep their old names, which may clash in turn.
            for name, (key, owner) in clashes.items():
                line = offers.pop(name).lines[key]
                # A file that was renamed clashes with itself for a moment.
                if self._files[owner].seen:
                    message = f"the {key[0]} {key[1]} is already defined in {owner}"
                    problems.append(Problem(file=name, line=line, field="metadata.name", message=message))
        for name, contents in offers.items():
            self._files[name].good = contents.resources
        return problems

    def _shelter(self) -> None:
        """A resource that has left its file for a broken one, or whose file was renamed and broken, stays in force."""
        present = {key for watched in self._files.values() for key in watched.good}
        gone = {key_of(entry.resource): entry.resource for entry in self.snapshot.entries if entry.file}
        gone = {key: resource for key, resource in gone.items() if key not in present}
        for _, watched in sorted(self._files.items()):
            if gone and watched.seen and watched.latest.problems:
                names = _written_names(Path(watched.seen.path))
                watched.good = watched.good | {key: gone.pop(key) for key in list(gone) if key[1] in names}

    def _clashes(self, offers: dict[str, Contents]) -> dict[str, tuple[Key, str]]:
        owners = {
            key: name
            for name, watched in self._files.items()
            for key in watched.good
            if name not in offers or key in offers[name].resources
        }
        clashes = {}
        for name, contents in offers.items():
            if taken := next((key for key in contents.resources if owners.get(key, name) != name), None):
                clashes[name] = taken, owners[taken]
            else:
                owners.update(dict.fromkeys(contents.resources, name))
        return clashes

    def _track_ages(self, present: list[Key], now: float) -> None:
        for key in [key for key, since in self._removed.items() if now - since > _AGE_GRACE]:
            del self._created[key], self._removed[key]
        self._removed = {key: self._removed.get(key, now) for key in self._created.keys() - present}
        # Later than any other even if the clock was set back, and of those that appear together the first is older.
        moment = max([time.time_ns(), *self._created.values()])
        for order, key in enumerate(present, start=1):
            self._created.setdefault(key, moment + order)


def _broken(name: str, message: str) -> Contents:
    return Contents(problems=[Problem(file=name, message=message)])


def _written_names(path: Path) -> set[str]:
    """Of a file that may not be YAML at all."""
    try:
        return {name.decode() for name in _NAME.findall(read_bytes(path))}
    except BadInput:
        return set()


def _is_cut_short(new: dict[Key, AnyResource], old: dict[Key, AnyResource]) -> bool:
    """Whether the new version names just what the beginning of the old one did, perhaps ending within a name."""
    short, whole = _names(new), _names(old)
    last = len(short) - 1
    return (
        0 <= last < len(whole)
        and short != whole
        and short[:last] == whole[:last]
        and whole[last].startswith(short[last])
    )


def _names(resources: dict[Key, AnyResource]) -> list[str]:
    names = []
    for (_, name), resource in resources.items():
        names += [name, *(resource.spec.channels if isinstance(resource, Subscription) else ())]
    return names
