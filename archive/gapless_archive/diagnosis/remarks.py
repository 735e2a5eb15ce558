"""What the holders and the Master have to say of a channel's source."""

from gapless_archive.diagnosis.case import Case
from gapless_archive.diagnosis.findings import Finding, Level, finding
from gapless_archive.master.placements import Remark
from gapless_archive.model import words
from gapless_common.remarks import Topic
from gapless_common.times import SECOND

# For this long, a change of origin is a finding. After that it is only evidence.
_NEWS = 86400 * SECOND
# The code, the level and the steps. A topic of a later release is a note.
_TOPICS: dict[str, tuple[str, Level, list[str]]] = {
    Topic.AMBIGUOUS: (
        "ambiguous",
        "warning",
        ["Give each signal a name of its own, or make `source.endpoint` lead only to the server that is meant."],
    ),
    Topic.CLOCK: ("clock-skew", "warning", ["Correct the source's clock or time zone, or raise `maxSkew`."]),
    Topic.AUDIT: ("audit-failed", "warning", ["If it recurs, check how the server sends this channel's changes."]),
}


def of_the_source(case: Case) -> list[Finding]:
    found, origin, owner = [_relayed(remark) for remark in case.remarks], case.origin, case.owner
    if origin.current and origin.former and (age := case.system.now_ns - (origin.former_until_ns or 0)) < _NEWS:
        summary = f"It came from {origin.former} until {words.length(age)} ago, and now comes from {origin.current}."
        found.append(finding("origin-changed", "note", summary, "Check that both are the same signal."))
    if owner and not owner.deleted and (failure := owner.status.get("source_failure")):
        summary = f"The last edit of {owner.name} is not in force: {failure}"
        step = "Correct `source`, or take the edit back. Gapless tries it again from time to time."
        found.append(finding("source-fails", "warning", summary, step))
    return found


def _relayed(remark: Remark) -> Finding:
    code, level, steps = _TOPICS.get(remark.topic, (remark.topic, "note", []))
    return finding(code, level, f"{remark.server}: {remark.text}" if remark.server else remark.text, *steps)
