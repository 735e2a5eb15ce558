"""Which retention is in force. A longer one is at once. A new or shorter one waits, so that it can be taken back."""

import logging
import time
from collections.abc import Sequence

from pydantic import BaseModel, Field, computed_field

from gapless_archive.compaction.clock import read_clock
from gapless_archive.master.placements import ASKED_RETENTIONS, DECIDING_RETENTIONS, subscriptions_with_retention
from gapless_archive.model.words import counted, length
from gapless_common.database import Connection
from gapless_common.times import SECOND, format_time

log = logging.getLogger(__name__)

# A retention that was lengthened or removed since the last review counts already.
IN_FORCE = f"""SELECT a.channel, greatest(asked, applied) AS retention, decided_by
               FROM ({ASKED_RETENTIONS}) a JOIN retentions r ON r.channel = decided_by WHERE applied IS NOT NULL"""


class Removal(BaseModel):
    """A retention that is not in force yet."""

    subscription: str
    channels: int
    retention_ns: int
    due_ns: int = Field(description="When it comes into force. Any time for which upkeep is down is added.")
    from_ns: int | None = Field(description="The start of the recorded time that will then expire, if any will.")
    to_ns: int = Field(description="Samples before this will then be deleted, but for each channel's last.")

    @computed_field  # type: ignore[prop-decorator]
    @property
    def message(self) -> str:
        doomed = (
            "Nothing recorded so far will be that old"
            if self.from_ns is None
            else f"That deletes up to {length(self.to_ns - self.from_ns)} of history, "
            f"from {_when(self.from_ns)} to {_when(self.to_ns)}"
        )
        return (
            f"From {_when(self.due_ns)}, Subscription {self.subscription} keeps the samples of "
            f"{counted(self.channels, 'channel')} for only {length(self.retention_ns)}. {doomed}. "
            f"Until then, changing spec.retention back undoes it, and "
            f"`gapless compact --expire-now {self.subscription}` goes ahead at once."
        )


def _when(moment: int) -> str:
    return format_time(moment // SECOND * SECOND)


async def review(connection: Connection, seen: int, delay: int) -> None:
    """Bring `retentions` up to date, in a transaction. `seen` is the steady clock's."""
    waiting = await connection.fetchval(
        f"""WITH deciding AS ({DECIDING_RETENTIONS}),
            dropped AS (DELETE FROM retentions r WHERE NOT EXISTS (SELECT FROM deciding WHERE channel = r.channel)),
            changed AS (
                INSERT INTO retentions AS r (channel, wanted, due)
                SELECT channel, asked, $1 FROM deciding d
                WHERE NOT EXISTS (SELECT FROM retentions WHERE channel = d.channel AND wanted = asked)
                ON CONFLICT (channel) DO UPDATE SET wanted = excluded.wanted,
                    applied = CASE WHEN excluded.wanted >= r.applied THEN excluded.wanted ELSE r.applied END,
                    due = CASE WHEN excluded.wanted >= r.applied THEN NULL ELSE excluded.due END
                RETURNING due)
            SELECT count(due) FROM changed""",
        seen + delay,
    )
    if waiting:
        for removal in await _removals(connection, "due = $1", seen + delay):
            log.warning("%s", removal.message)
    await connection.execute("UPDATE retentions SET applied = wanted, due = NULL WHERE due <= $1", seen)


async def go_ahead(connection: Connection, subscriptions: Sequence[str]) -> None:
    """Put their retentions in force now. Raises LookupError, and changes nothing, if one of them has none."""
    known = await subscriptions_with_retention(connection)
    if unknown := [name for name in subscriptions if name not in known]:
        raise LookupError(f"no Subscription named {unknown[0]!r} has a retention")
    await connection.execute(
        f"""INSERT INTO retentions (channel, wanted, applied)
            SELECT channel, asked, asked FROM ({DECIDING_RETENTIONS}) d WHERE subscription = ANY($1)
            ON CONFLICT (channel) DO UPDATE SET wanted = excluded.wanted, applied = excluded.wanted, due = NULL""",
        subscriptions,
    )
    for name in subscriptions:
        log.warning("the retention of Subscription %s is in force from now, on request", name)


async def pending_removals(connection: Connection, channel: str | None = None) -> list[Removal]:
    """Of one channel or of all, the soonest first."""
    if channel is None:
        return await _removals(connection, "true")
    return await _removals(connection, "a.channel = $1", channel)


async def _removals(connection: Connection, condition: str, *arguments: object) -> list[Removal]:
    rows = await connection.fetch(
        f"""SELECT subscription, count(*), wanted, due,
                   min(greatest(expired_before, (SELECT min(opened) FROM spans WHERE channel = c.id)))
            FROM ({ASKED_RETENTIONS}) a JOIN retentions r ON r.channel = decided_by
            LEFT JOIN channels c ON c.name = a.channel
            WHERE due IS NOT NULL AND wanted = asked AND {condition}
            GROUP BY subscription, wanted, due ORDER BY due, subscription""",
        *arguments,
    )
    start, removals = time.time_ns() - (await read_clock(connection)).seen, []
    for subscription, channels, retention, due, oldest in rows:
        horizon = start + due - retention
        removals.append(
            Removal(
                subscription=subscription,
                channels=channels,
                retention_ns=retention,
                due_ns=start + due,
                from_ns=oldest if oldest is not None and oldest < horizon else None,
                to_ns=horizon,
            )
        )
    return removals
