"""What is wrong with the parts that all channels depend on."""

from gapless_archive.diagnosis.findings import Finding, Step, finding
from gapless_archive.master.status import System, WorkerLoad
from gapless_archive.model import words

_PROBLEMS_SHOWN = 5


def no_leader(system: System) -> list[Finding]:
    if system.leader:
        return []
    running = f"{words.counted(len(system.masters), 'Master')} running" if system.masters else "none is running"
    summary = (
        f"No Master leads ({running}). Workers keep recording what they hold, but nothing is placed or moved, "
        "and states may be old."
    )
    return [finding("no-leader", "warning", summary, "If this lasts, read the Masters' logs.")]


def backlog(system: System, workers: list[WorkerLoad]) -> list[Finding]:
    """Of these workers' batches, if they are not reaching the archive."""
    if not (behind := [worker for worker in workers if worker.is_behind]):
        return []
    delays = [worker.delay_ns for worker in behind if worker.delay_ns]
    lasted = f" for {words.length(min(delays))}" if delays else ""
    kept = words.size(sum(worker.unstored_bytes for worker in behind))
    names = words.listed([worker.name for worker in behind])
    safe = "Do not kill the workers: they keep their batches in memory and then on disk, and send them again."
    if not system.leader:
        safe = "With no leader to watch them, the workers may themselves have died: see that they are running."
    if system.ingest_is_stalled:
        summary = f"Ingest is stalled: nothing new has been stored from any worker{lasted}. {kept} waits on {names}."
        step = "Check that the archive's ingest process and Redis are running, and that PostgreSQL has room."
        return [finding("ingest-stalled", "fault", summary, step, safe)]
    summary = f"The batches of {names} are not reaching the archive in time: a backlog of {kept}{lasted}."
    step = f"Check that {names} can reach Redis and has enough CPU, and that its clock agrees with the archive's."
    return [finding("backlog", "fault", summary, step, safe)]


def broken_resources(system: System, subscription: str | None = None) -> list[Finding]:
    """All, or those for which this Subscription runs in its last good version."""
    problems = [each for each in system.problems if subscription in (None, *each.get("subscriptions", ()))]
    step = "Correct the file. Until then its last good version, if it had one, keeps running."
    found = []
    for problem in problems[:_PROBLEMS_SHOWN]:
        place = ":".join(str(problem[part]) for part in ("file", "line") if problem.get(part))
        summary = ": ".join(filter(None, (f"{place} is not applied", problem.get("field"), problem["message"])))
        found.append(finding("broken-resource", "warning", summary, step))
    if more := len(problems[_PROBLEMS_SHOWN:]):
        listing = Step(text="List them.", command="gapless status")
        found.append(finding("broken-resource", "warning", f"{words.counted(more, 'more problem')} in files.", listing))
    return found


def archive_alarms(system: System) -> list[Finding]:
    found = [
        finding("storage", "fault", f"Storage {name}: {alarm}", "Mount it again, or make room on it.")
        for name, alarm in system.storage_alarms.items()
    ]
    if system.dead_letters:
        summary = f"{words.counted(system.dead_letters, 'dead letter')}: entries that the archive could not take."
        step = Step(text="See their errors, then replay or discard them.", command="gapless dead-letters list")
        found.append(finding("dead-letters", "warning", summary, step))
    return found
