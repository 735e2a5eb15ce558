"""The Workflows' share of an upkeep process."""

from gapless_archive.chores import repeat
from gapless_archive.workflows.runs import advance_runs, has_unfinished_runs
from gapless_common.database import Database
from gapless_common.process import Process

# Between looks, with and without a run that has not finished.
_PAUSE_SECONDS, _IDLE_PAUSE_SECONDS = 0.2, 0.5


async def keep_runs(process: Process, database: Database) -> None:
    """Runs until the process is told to stop."""

    async def advance() -> bool:
        if not await has_unfinished_runs(database):
            return False
        if not await advance_runs(database):
            await process.pause(_PAUSE_SECONDS)
        return True

    await repeat(process, "advancing runs", advance, pause=_IDLE_PAUSE_SECONDS)
