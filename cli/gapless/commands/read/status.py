"""`gapless status`."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

from gapless.options import DEFAULT_URL, Json, Url
from gapless.output import print_json, print_table, say

_SHOWN = 10


def command(url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Show the Masters, the workers, the Subscriptions, and whatever needs attention."""
    from gapless import Client

    with Client(url) as client:
        status = client.status()
    if as_json:
        print_json(status)
        return
    say("Channels: " + ", ".join(f"{count:,} {state}" for state, count in status["channels"].items()))
    if not any(master["leader"] for master in status["masters"]):
        say("No Master leads, so these figures may be old. Workers keep recording.")
    _section(
        ["master", "state", "pid"],
        [(m["name"], "Leader" if m["leader"] else "Standby", m["pid"]) for m in status["masters"]],
    )
    _section(
        ["worker", "pool", "role", "state", "channels", "updates/s", "pid"],
        [
            (w["name"], w["pool"], w["role"], w["state"], w["channels"], round(w["updates_per_second"]), w["pid"])
            for w in status["workers"]
        ],
    )
    subscriptions = status["subscriptions"]
    outdated = {name for problem in status["problems"] for name in problem.get("subscriptions", ())}
    _section(
        ["subscription", "protocol", "pool", "active", "validating", "waiting", "notes"],
        [_row(s, outdated) for s in subscriptions],
    )
    for subscription in subscriptions:
        if failure := subscription["status"].get("source_failure"):
            say(f"{subscription['name']}: {failure}")
    _channels("channel", subscriptions, ("waiting", "conflicting"), "see `gapless channels --state waiting`")
    _channels("ambiguous channel", subscriptions, ("ambiguous",), "`gapless why` tells of each")
    _section(
        ["file", "line", "field", "problem"],
        [(p["file"], p.get("line"), p.get("field"), p["message"]) for p in status["problems"]],
    )


def _channels(heading: str, subscriptions: Sequence[Mapping[str, Any]], kinds: Sequence[str], hint: str) -> None:
    rows = [
        (item["channel"], subscription["name"], item["reason"])
        for subscription in subscriptions
        for kind in kinds
        for item in subscription["status"].get(f"{kind}_channels", ())
    ]
    _section([heading, "subscription", "reason"], rows[:_SHOWN])
    if rows[_SHOWN:]:
        say(f"... and more; {hint}")


def _row(subscription: Mapping[str, Any], outdated: Container[str]) -> Sequence[object]:
    status = subscription["status"]
    notes = ["suspended"] if status.get("suspended") else []
    if subscription["name"] in outdated or status.get("source_failure"):
        notes.append("last edit not in force")
    notes += [
        f"{kind}: {status[kind]}"
        for kind in ("conflicts", "disconnected", "degraded", "quarantined", "ambiguous")
        if status.get(kind)
    ]
    counts = [status.get(state, 0) for state in ("active", "validating", "waiting")]
    return subscription["name"], subscription["protocol"], status.get("pool") or "none", *counts, ", ".join(notes)


def _section(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        say()
        print_table(headings, rows)
