"""Why a channel is missing. The page and `gapless why` both show this, and add nothing to it."""

from pydantic import BaseModel, Field

from gapless_archive.diagnosis.case import Case, LastSample
from gapless_archive.diagnosis.causes import Explanation, Gap, explain_each
from gapless_archive.diagnosis.faults import backlog, broken_resources, no_leader
from gapless_archive.diagnosis.findings import Finding, finding
from gapless_archive.diagnosis.remarks import of_the_source
from gapless_archive.diagnosis.verdict import verdict_of
from gapless_archive.master.placements import Channel, Move, Origin, Remark
from gapless_archive.master.status import WorkerLoad
from gapless_archive.model import words
from gapless_archive.query.reads.coverage import covered_fraction
from gapless_common.batch import Cause
from gapless_common.samples import Flag
from gapless_common.times import SECOND

# How many gaps and moves a diagnosis lists.
LISTED = 10
_DAY = 86400 * SECOND
_QUIET = 600 * SECOND
_ALARMS = ("", ", minor alarm", ", major alarm", ", invalid")


class Evidence(BaseModel):
    label: str
    text: str


class Diagnosis(BaseModel):
    channel: str
    now_ns: int
    recording: bool = Field(description="Whether the channel is covered now.")
    verdict: Finding
    findings: list[Finding] = Field(description="What else bears on it.")
    evidence: list[Evidence]
    placement: Channel | None = Field(description="Null if the name is unknown.")
    last_sample: LastSample | None
    gaps: list[Gap] = Field(description=f"The newest {LISTED}, newest first.")
    moves: list[Move] = Field(description=f"The newest {LISTED}, newest first.")
    near_matches: list[str] = Field(description="For an unknown name, known ones that are like it.")
    origin: Origin
    remarks: list[Remark] = Field(description="Each is also among the findings.")
    causes: list[Explanation] = Field(description="Of its gaps, that of the newest first.")


def diagnose(case: Case, moves: list[Move]) -> Diagnosis:
    verdict = verdict_of(case)
    recording = not case.was_never_covered and not case.open_gap
    findings = [*backlog(case.system, case.holders), *no_leader(case.system), *of_the_source(case)]
    findings += _observations(case, recording)
    if verdict.code in ("unknown", "removed", "history-only"):
        # One of these may be the file that names it.
        findings += broken_resources(case.system)
    elif case.owner:
        findings += broken_resources(case.system, case.owner.name)
    return Diagnosis(
        channel=case.name,
        now_ns=case.system.now_ns,
        recording=recording,
        verdict=verdict,
        findings=[each for each in findings if each.code != verdict.code],
        evidence=[Evidence(label=label, text=text) for label, text in _evidence(case) if text],
        placement=case.channel,
        last_sample=case.last_sample,
        gaps=[Gap(**gap._asdict()) for gap in reversed(case.coverage.gaps[-LISTED:])],
        moves=moves,
        near_matches=case.near_matches,
        origin=case.origin,
        remarks=case.remarks,
        causes=explain_each(gap.cause for gap in reversed(case.coverage.gaps)),
    )


def _observations(case: Case, recording: bool) -> list[Finding]:
    found, now, last = [], case.system.now_ns, case.last_sample
    if case.unreadable:
        step = "Mount the storage again, or restore the file. `gapless verify` checks them all."
        found.append(finding("unreadable", "fault", f"Its samples cannot be read: {case.unreadable}", step))
    if case.conflicts and case.owner:
        summary = f"It is also named by {words.listed(case.conflicts)}. Only the older, {case.owner.name}, applies."
        found.append(finding("conflict", "warning", summary, "Take it out of all Subscriptions but one."))
    found += [finding("retention-pending", "warning", each.message) for each in case.removals if each.from_ns]
    recent = [gap for gap in case.coverage.gaps if (gap.to_ns or now) > now - _DAY and gap.cause != Cause.EXPIRED]
    if recording and recent:
        ago = words.length(now - (recent[-1].to_ns or now))
        summary = f"It had {words.counted(len(recent), 'gap')} in 24 hours. The last ended {ago} ago"
        found.append(finding("recent-gaps", "note", f"{summary}: {recent[-1].cause}."))
    if recording and last and now - last.time_ns > _QUIET:
        summary = f"It is connected, but its newest sample is stamped {words.length(now - last.time_ns)} ago."
        step = "If it should be changing, check the source's scanning, deadband and clock, and its `transforms`."
        found.append(finding("quiet", "note", summary, step))
    if last and last.time_ns - now > 5 * SECOND:
        summary = f"Its newest sample is stamped {words.length(last.time_ns - now)} in the future."
        found.append(finding("clock-ahead", "warning", summary, "Correct the source's clock."))
    if case.has_flag(Flag.RETIMED):
        summary = "The source's timestamp cannot be believed, so its newest sample is stored by arrival."
        found.append(finding("retimed", "note", summary))
    return found


def _evidence(case: Case) -> list[tuple[str, str]]:
    if (channel := case.channel) is None:
        return []
    now = case.system.now_ns
    holders = [_holder(worker) for worker in case.holders]
    holders += [f"{name}: gone" for name in channel.holders if name not in [w.name for w in case.holders]]
    rate = f"{channel.updates_per_second:,g} updates/s, {words.size(channel.bytes_per_second)}/s"
    covered = (
        None if case.has_had_nothing and not case.open_gap else covered_fraction(case.coverage, now - _DAY, now, now)
    )
    return [
        ("State", channel.state + (f" for {words.length(now - channel.since_ns)}" if channel.since_ns else "")),
        ("Reason", channel.reason),
        ("Subscription", _subscription(case)),
        ("Pool", case.owner.status.get("pool") or "none selects it" if case.owner and not case.owner.deleted else ""),
        *(("Holder", holder) for holder in holders or ["none" if channel.subscription else ""]),
        ("Origin", _origin(case.origin, now)),
        ("Matches", words.counted(case.matches, "channel") if case.matches else ""),
        ("Last sample", "" if case.unreadable or case.matches else _last_sample(case.last_sample, now)),
        ("Rate", rate if channel.updates_per_second and not case.open_gap else ""),
        # Rounded down, so that only a day with no gap shows 100%.
        ("Covered", "" if covered is None else f"{int(covered * 10**5) / 10**3:g}% of its last 24 hours"),
        ("Leader", case.system.leader or "none"),
    ]


def _holder(worker: WorkerLoad) -> str:
    role = "a Validator, " if worker.role == "Validate" else ""
    node = f" on {worker.node}" if worker.node else ""
    return f"{worker.name}{node}: {role}{worker.state}, backlog {words.size(worker.unstored_bytes)}"


def _origin(origin: Origin, now: int) -> str:
    if not origin.former:
        return origin.current
    return (
        f"{origin.current or 'none'}; {origin.former} until {words.length(now - (origin.former_until_ns or now))} ago"
    )


def _subscription(case: Case) -> str:
    if (owner := case.owner) is None:
        return ""
    if owner.deleted or owner.status.get("suspended"):
        return f"{owner.name} ({owner.protocol}): {'deleted' if owner.deleted else 'suspended'}"
    kinds = ("disconnected", "waiting", "validating", "quarantined", "ambiguous")
    troubles = [f"{owner.status[kind]:,} {kind}" for kind in kinds if owner.status.get(kind)]
    counts = ", ".join([words.counted(owner.status.get("channels", 0), "channel"), *troubles])
    return f"{owner.name} ({owner.protocol}): {counts}"


def _last_sample(sample: LastSample | None, now: int) -> str:
    if sample is None:
        return "none"
    age = now - sample.time_ns
    when = f"{words.length(age)} ago" if age > -SECOND else f"{words.length(-age)} ahead"
    return f"{sample.preview}{_ALARMS[min(sample.severity, 3)]}, {when}"
