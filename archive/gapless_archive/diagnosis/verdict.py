"""Whether a channel is being recorded and, if not, the one cause to look at first."""

import shlex

from gapless_archive.diagnosis.case import Case
from gapless_archive.diagnosis.causes import LIMITS, NOT_RECORDED, STAFF, explain
from gapless_archive.diagnosis.faults import backlog
from gapless_archive.diagnosis.findings import Finding, Step, finding
from gapless_archive.master.placements import Channel
from gapless_archive.model import words
from gapless_archive.model.results import Gap
from gapless_common.batch import Cause

# An open gap with one of these says that the source does not answer, or nothing about the present.
_OF_THE_SOURCE = (Cause.DISCONNECTED, Cause.SUSPENDED, Cause.REMOVED, NOT_RECORDED)
# With one of these it began with another fault, but goes on because the source does not answer the next holder.
_OVERTAKEN = (Cause.WORKER_LOST, Cause.SILENT, Cause.UNVERIFIED, Cause.EXPIRED)


def verdict_of(case: Case) -> Finding:
    if (channel := case.channel) is None:
        return _unknown(case)
    gap = case.open_gap
    lasted = f" for {words.length(case.system.now_ns - gap.from_ns)}" if gap else ""
    if channel.state == "Suspended":
        summary = f"Not recorded{lasted}: its Subscription, {channel.subscription}, is suspended."
        return finding("suspended", "warning", summary, "To resume, take `suspend: true` out of the Subscription.")
    if channel.state == "Removed":
        how = "was deleted" if case.owner and case.owner.deleted else "no longer names it"
        summary = f"Not recorded{lasted}: its Subscription, {channel.subscription}, {how}."
        return finding("removed", "warning", summary, "To record it again, add it to a Subscription.")
    if gap and channel.state != "Unlisted":
        return _unrecorded(case, channel, gap)
    if gap or case.was_never_covered:
        summary = "Not recorded: no Subscription names it. The archive has only history that was copied in."
        return finding("history-only", "warning", summary, "To record it, add it to a Subscription.")
    verdict = _recorded(channel)
    return _nothing_arrived(case, channel) if case.has_had_nothing and verdict.level == "ok" else verdict


def _unknown(case: Case) -> Finding:
    steps = ["Names are exact: check case, prefix and spaces.", "If the name is right, add it to a Subscription."]
    summary = "Unknown: no Subscription names this channel, and the archive has nothing of it."
    return finding("unknown", "fault", summary, *steps)


def _unrecorded(case: Case, channel: Channel, gap: Gap) -> Finding:
    lasted, never = words.length(case.system.now_ns - gap.from_ns), case.was_never_covered
    opening = f"Never recorded in the {lasted} since it was named" if never else f"Not recorded for {lasted}"
    # The Master has asked for it, and the archive has not yet heard how that went.
    awaited = never or gap.cause in (Cause.SUSPENDED, Cause.REMOVED, NOT_RECORDED)
    starting = awaited and channel.holders and channel.state in ("Validating", "Active") and not channel.reason
    # Until its batches come, the archive cannot tell a worker that is cut off from one that is dead.
    if (starting or gap.cause == Cause.WORKER_LOST) and (late := backlog(case.system, case.holders)):
        lead = "Acquired, but not yet stored." if case.system.leader else f"{opening}."
        return late[0].model_copy(update={"summary": f"{lead} {late[0].summary}"})
    if starting:
        summary = "Not recorded yet: it has just been added or resumed, and is being tried."
        return finding("validating", "note", summary, "Wait a few seconds: it either passes or is given a reason.")
    if gap.cause == Cause.QUARANTINED:
        if channel.quarantined:
            reason = channel.reason.removeprefix("quarantined: ")
            return finding("quarantined", "fault", f"{opening}: it is quarantined ({reason}).", LIMITS)
        return finding("past-limits", "fault", f"{opening}: it is past its limits{_because(channel)}.", LIMITS)
    if not channel.holders:
        return finding("no-worker", "fault", f"{opening}: no worker holds it{_because(channel)}.", STAFF)
    if gap.cause not in _OF_THE_SOURCE and not (gap.cause in _OVERTAKEN and channel.state == "Waiting"):
        explained = explain(gap.cause)
        return finding(gap.cause.replace(" ", "-"), "fault", f"{opening}: {explained.meaning}.", explained.remedy)
    what = "it does not connect" if never else "its source is disconnected"
    code = "never-connected" if never else "disconnected"
    return finding(code, "fault", f"{opening}: {what}.", *_source_steps(case, never))


def _because(channel: Channel) -> str:
    return f" ({channel.reason})" if channel.reason else ""


def _source_steps(case: Case, never: bool) -> list[str | Step]:
    status = case.owner.status if case.owner else {}
    if status.get("active", 0) <= status.get("disconnected", 0):
        first = "Check that its server is up and within the workers' reach"
        first += ": its whole Subscription is down." if status.get("channels", 0) > 1 else "."
    elif never:
        first = "Check its spelling, and that its server has it: other channels of its Subscription are connected."
    else:
        first = "Check the server that has it: other channels of its Subscription are still connected."
    probe = shlex.join(["gapless", "probe", "--subscription", "FILE", "--", case.name])
    return [
        first,
        Step(text="Try it from a worker's network, with its Subscription's file:", command=probe),
        "Nothing needs restarting here: Gapless keeps trying, and records it as soon as it connects.",
    ]


def _nothing_arrived(case: Case, channel: Channel) -> Finding:
    since = words.length(case.system.now_ns - (case.coverage.since_ns or 0))
    summary = f"Connected, but nothing has ever arrived, in the {since} since it was first subscribed to."
    if not case.owner or case.owner.protocol != "mqtt":
        return finding("nothing-arrived", "warning", summary, "Check that its server gives it a value.")
    if {"+", "#"} & set(channel.name):
        summary += " No topic has matched it."
    return finding(
        "nothing-arrived",
        "warning",
        summary,
        "Check the topic's spelling, and that something publishes to it. A broker accepts any topic.",
        "Check that the broker's ACL lets this user read it. A broker may grant a subscription and then send nothing.",
    )


def _recorded(channel: Channel) -> Finding:
    by = f" by {' and '.join(channel.holders)}" if channel.holders else ""
    if channel.quarantined:
        reason = channel.reason.removeprefix("quarantined: ")
        return finding("quarantined", "warning", f"Being recorded{by}, but quarantined ({reason}).", LIMITS)
    if channel.state == "Waiting":
        # The Master gives no reason a code. Those about limits name the field that sets them.
        limited = any(field in channel.reason for field in ("maxRate", "maxBytes", "validation.types"))
        summary = f"In the waiting room{_because(channel)}, and recorded{by} meanwhile."
        return finding("past-limits" if limited else "no-worker", "warning", summary, LIMITS if limited else STAFF)
    if channel.state == "Active" and channel.reason:
        summary = f"Being recorded, but not as its Subscription asks{_because(channel)}."
        return finding("degraded", "warning", summary, "See that its pool has enough workers that reach the source.")
    return finding("recording", "ok", f"Being recorded{by}.")
