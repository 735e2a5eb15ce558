"""What the Master has asked this worker to hold. Starting and stopping are idempotent."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from weakref import WeakValueDictionary

from gapless_common.batch import Cause
from gapless_common.control.holds import fingerprint
from gapless_common.resources.subscription import Recipe
from gapless_worker.clock import Clock
from gapless_worker.recording.feed import Feed, SourceFactory
from gapless_worker.recording.readings import Reading, Readings

# After a channel flows elsewhere, the old holder reads on for this long: it may be a little behind the new one.
LINGER_SECONDS = 1.0
# And for up to this much longer, while its source awaits what was sent before. Longer than any source's own timeout.
_CATCH_UP_SECONDS = 15.0


@dataclass(eq=False, slots=True)
class Hold:
    recipe: str
    throttled: bool
    # None if the recipe cannot be read, and once the hold is leaving.
    reading: Reading | None = None
    # Readings by earlier recipes, which go on until the current one flows; and any that is on its way out.
    older: tuple[Reading, ...] = ()
    leaving: bool = False


class Holds:
    def __init__(self, clock: Clock, readings: Readings, factory: SourceFactory) -> None:
        self._clock, self._readings, self._factory = clock, readings, factory
        self.by_name: dict[str, Hold] = {}
        self.digest = 0
        # Names of which the Master should hear. Whoever reports them empties it.
        self.changed: dict[str, None] = {}
        # A feed lives as long as a reading refers to it.
        self._feeds: WeakValueDictionary[str, Feed] = WeakValueDictionary()
        self._lingering: deque[Reading] = deque()
        # Groups of resumable readings whose samples are stored, and whose server may not yet know that. Each has the
        # time at which it stopped delivering, and that at which it waits no longer.
        self._settling: list[tuple[list[Reading], int, float]] = []
        # Readings that the Master has been told are gone, and that stay connected until their successor has come.
        # Each has the time at which it stopped delivering, and that at which it gives up.
        self._handing_over: dict[Reading, tuple[int, float]] = {}
        self._stopped = False
        # Called once the batch that is being gathered has been stored, or given up on.
        self.after_batch: list[Callable[[], None]] = []

    @property
    def is_empty(self) -> bool:
        return not self.by_name and not self._handing_over

    def start(
        self, names: Iterable[str], recipe_id: str, recipe: Recipe | None, throttled: bool, origin: str = ""
    ) -> None:
        """`recipe` is None if this release cannot read it. The channels then go on as they were, and are DOWN."""
        if self._stopped:
            # The Master counts them as held, until it hears that they are gone.
            self.changed.update(dict.fromkeys(names))
            return
        kept, fresh = [], []
        for name in names:
            hold = self._hold(name, recipe_id, throttled)
            readings = [reading for reading in (hold.reading, *hold.older) if reading]
            hold.reading = next((r for r in readings if recipe and self._can_go_on(r, recipe)), None)
            hold.older = tuple(reading for reading in readings if reading is not hold.reading)
            if hold.reading:
                hold.reading.retired = None
                kept.append(hold.reading)
            else:
                fresh.append(name)
        if recipe is None:
            return
        if kept:
            self._readings.configure(kept, recipe, throttled)
        if fresh:
            feed = self._feed(recipe)
            for reading in self._readings.open(fresh, feed, recipe, throttled):
                self.by_name[reading.name].reading = reading
        names = [*(reading.name for reading in kept), *fresh]
        if origin:
            self._keep_to(names, origin)
        self._advance(names)

    def stop(self, names: Iterable[str], cause: Cause, *, if_down: bool = False) -> None:
        readings: list[Reading] = []
        for name in names:
            self.changed[name] = None
            if (hold := self.by_name.get(name)) and not (if_down and hold.reading and hold.reading.connected):
                hold.older += (hold.reading,) if hold.reading else ()
                hold.reading, hold.leaving = None, True
                readings += hold.older
                self._drop_if_gone(name, hold)
        self._retire(readings, cause)

    def stop_all_now(self) -> None:
        """For good: the Master, which sees channels go that it wants held, may still ask for them again."""
        self._stopped = True
        self.stop(list(self.by_name), Cause.STOPPED)
        self._remove(
            [reading for hold in self.by_name.values() for reading in hold.older if not reading.feed.resumable]
        )

    def poll(self) -> None:
        """Take in what the sources have, and go on with whatever was waiting for that or for time to pass."""
        now = self._clock.now()
        for feed in list(self._feeds.values()):
            feed.poll(now)
        due, behind = list[Reading](), list[Reading]()
        while self._lingering and ((retired := self._lingering[0].retired) is None or retired[0] <= now):
            reading = self._lingering.popleft()
            may_wait = retired and reading.connected and now < retired[0] + _CATCH_UP_SECONDS
            (behind if may_wait and not reading.feed.has_caught_up(reading.handle) else due).append(reading)
        self._lingering.extendleft(reversed(behind))
        self._remove(due)
        self._begin_hand_overs(now)
        self._end_hand_overs(now)
        self.settle()

    def settle(self) -> None:
        self._readings.treat()
        changed, self._readings.changed = self._readings.changed, {}
        self.changed.update((reading.name, None) for reading in changed if reading.name in self.by_name)
        self._advance([r.name for r in changed if r.name in self.by_name and self.by_name[r.name].older])

    def _can_go_on(self, reading: Reading, recipe: Recipe) -> bool:
        if reading.feed.spec != recipe.source or (reading.feed.resumable and reading.retired):
            return False
        # New limits may admit the value that the old ones refused, and only a new connection repeats it.
        refused = reading.handle in self._readings.pipeline.meter.dropping
        return not refused or reading.recipe.validation == recipe.validation

    def _hold(self, name: str, recipe_id: str, throttled: bool) -> Hold:
        if hold := self.by_name.get(name):
            self.digest ^= fingerprint(name, hold.recipe)
            hold.recipe, hold.throttled, hold.leaving = recipe_id, throttled, False
        else:
            hold = self.by_name[name] = Hold(recipe_id, throttled)
        self.digest ^= fingerprint(name, recipe_id)
        self.changed[name] = None
        return hold

    def _keep_to(self, names: list[str], origin: str) -> None:
        started: defaultdict[Feed, dict[int, str]] = defaultdict(dict)
        for name in names:
            if (reading := self.by_name[name].reading) and reading.wanted_origin != origin:
                reading.wanted_origin = origin
                if reading.handle in reading.feed.addresses:
                    started[reading.feed][reading.handle] = origin
        for feed, origins in started.items():
            feed.keep_to(origins)

    def _feed(self, recipe: Recipe) -> Feed:
        key = recipe.source.model_dump_json()
        return self._feeds.setdefault(key, Feed(recipe.source, self._readings, self._factory))

    def _advance(self, names: list[str]) -> None:
        """Start the readings that may start, and retire those that they replace."""
        replaced = []
        starting: defaultdict[Feed, list[Reading]] = defaultdict(list)
        for name in names:
            hold = self.by_name[name]
            if (reading := hold.reading) is None:
                continue
            replaced += [old for old in hold.older if reading.connected or not old.connected or old.feed.resumable]
            feed = reading.feed
            if reading.handle not in feed.addresses and not any(old.feed.resumable for old in hold.older):
                starting[feed].append(reading)
        for feed, readings in starting.items():
            feed.keep_to({reading.handle: reading.wanted_origin for reading in readings if reading.wanted_origin})
            feed.add({reading.handle: reading.name.removeprefix(feed.spec.prefix) for reading in readings})
        self._retire(replaced, Cause.MOVED)

    def _retire(self, readings: list[Reading], cause: Cause) -> None:
        now = self._clock.now()
        at_once = []
        quiescing: defaultdict[Feed, list[Reading]] = defaultdict(list)
        for reading in readings:
            if reading.retired:
                continue
            reading.retired = (now + LINGER_SECONDS, cause)
            if reading.feed.resumable and reading.handle in reading.feed.addresses:
                quiescing[reading.feed].append(reading)
            elif reading.connected and cause == Cause.MOVED:
                quiescing[reading.feed].append(reading)
                self._lingering.append(reading)
            else:
                at_once.append(reading)
        for feed, quiet in quiescing.items():
            feed.quiesce([reading.handle for reading in quiet])
            if feed.resumable:
                self.after_batch.append(partial(self._on_stored, quiet, self._clock.now_ns()))
        self._remove(at_once)

    def _on_stored(self, readings: list[Reading], quiet_ns: int) -> None:
        self._settling.append((readings, quiet_ns, self._clock.now() + _CATCH_UP_SECONDS))
        self._begin_hand_overs(self._clock.now())

    def _begin_hand_overs(self, now: float) -> None:
        settling, self._settling = self._settling, []
        for readings, quiet_ns, deadline in settling:
            # Each is asked, so that they wait side by side.
            behind = [r for r in readings if r.retired and r.connected and not r.feed.has_caught_up(r.handle)]
            if behind and now < deadline and not self._stopped:
                self._settling.append((readings, quiet_ns, deadline))
            else:
                self._hand_over(readings, quiet_ns)

    def _hand_over(self, readings: list[Reading], quiet_ns: int) -> None:
        """Let go of one resumable feed's readings, whose samples are stored. Those that move stay connected."""
        moving: defaultdict[Feed | None, list[Reading]] = defaultdict(list)
        for reading in readings:
            if reading.retired and reading.retired[1] == Cause.MOVED and reading.connected and not self._stopped:
                successor = self.by_name[reading.name].reading
                moving[successor.feed if successor else None].append(reading)
        for heir, group in moving.items():
            staying = group[0].feed.hand_over([reading.handle for reading in group], heir.spec if heir else None)
            for reading in group:
                if reading.handle in staying:
                    reading.retired = None
                    self._handing_over[reading] = (quiet_ns, self._clock.now() + _CATCH_UP_SECONDS)
                    self._forget(reading)
        self._remove(readings, quiet_ns)
        self._advance([reading.name for reading in readings if reading.name in self.by_name])

    def _end_hand_overs(self, now: float) -> None:
        groups: defaultdict[tuple[Feed, int | None], list[Reading]] = defaultdict(list)
        for reading, (quiet_ns, deadline) in list(self._handing_over.items()):
            taken = reading.connected and reading.feed.has_caught_up(reading.handle)
            if taken or not reading.connected or now > deadline or self._stopped:
                del self._handing_over[reading]
                groups[reading.feed, None if taken else quiet_ns].append(reading)
        for (feed, since_ns), group in groups.items():
            self._close(feed, group, Cause.MOVED, since_ns)

    def _remove(self, readings: list[Reading], since_ns: int | None = None) -> None:
        groups: defaultdict[tuple[Feed, Cause], list[Reading]] = defaultdict(list)
        for reading in readings:
            if reading.retired:
                groups[reading.feed, reading.retired[1]].append(reading)
                reading.retired = None
        for (feed, cause), group in groups.items():
            self._close(feed, group, cause, since_ns)
            for reading in group:
                self._forget(reading)
        for (feed, _), group in groups.items():
            if feed.resumable:
                self._advance([reading.name for reading in group if reading.name in self.by_name])

    def _close(self, feed: Feed, readings: list[Reading], cause: Cause, since_ns: int | None) -> None:
        # What has reached this process counts as covered, so it must be taken in first.
        feed.poll(self._clock.now())
        if started := [reading.handle for reading in readings if reading.handle in feed.addresses]:
            feed.remove(started, for_good=cause == Cause.REMOVED)
        self._readings.close(readings, cause, since_ns)

    def _forget(self, reading: Reading) -> None:
        hold = self.by_name[reading.name]
        hold.older = tuple(old for old in hold.older if old is not reading)
        self._drop_if_gone(reading.name, hold)

    def _drop_if_gone(self, name: str, hold: Hold) -> None:
        if hold.leaving and not hold.older:
            del self.by_name[name]
            self.digest ^= fingerprint(name, hold.recipe)
            self.changed[name] = None
