"""One attempt at a job: fetch its inputs, run its command, deliver its outputs."""

import asyncio
import re
import signal
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from gapless_common.control.jobs import Outcome, storable
from gapless_common.resources.workflow import Step
from gapless_common.telemetry import tracing
from gapless_protos.jobs_pb2 import Assignment, Ending
from gapless_worker.pilot.commands import Commands, Exit
from gapless_worker.pilot.files import Archive, Refused
from gapless_worker.pilot.metrics import ATTEMPTS

# Between SIGTERM and SIGKILL.
GRACE_SECONDS = 5.0


def fill_in(command: Sequence[str], inputs: Sequence[Path], folder: Path, output: Path) -> list[str]:
    """In one pass, so that a file's name is never taken for a placeholder. Other braces stay as they are."""

    def fill(argument: str, file: Path | None) -> str:
        values = {"input": file, "inputs": folder, "output": output}
        return re.sub(r"\{(inputs?|output)\}", lambda found: str(values[found[1]]), argument)

    return [fill(argument, file) for argument in command for file in (inputs if "{input}" in argument else [None])]


class Attempt:
    def __init__(self, assignment: Assignment, folder: Path, archive: Archive, commands: Commands) -> None:
        self._assignment, self._archive, self._commands = assignment, archive, commands
        self.folder = folder
        self._exit: asyncio.Future[Exit] | None = None
        self._sending_log: asyncio.Task[None] | None = None
        self._unsent_log = ""
        self._stop_reason = ""
        self._span = tracing.begin_span("attempt", assignment.traceparent, job=assignment.job, id=assignment.attempt)
        with tracing.within(self._span):
            self._work = asyncio.create_task(self._run())

    def stop(self, reason: str, grace: float = GRACE_SECONDS) -> None:
        self._stop_reason = reason
        self._work.cancel()
        self._commands.stop(self._assignment.attempt, grace)

    async def ending(self) -> Ending:
        """Returns when its processes are gone."""
        await asyncio.wait([self._work])
        exit_ = await asyncio.shield(self._exit) if self._exit else Exit(log="")
        if self._sending_log:
            self._sending_log.cancel()
        outcome, reason = (Outcome.STOPPED, self._stop_reason) if self._work.cancelled() else self._work.result()
        ATTEMPTS.labels(outcome).inc()
        tracing.end(self._span, storable(reason))
        return Ending(
            attempt=self._assignment.attempt,
            outcome=outcome,
            exit_code=exit_.code,
            reason=storable(reason),
            log=storable(exit_.log),
        )

    async def _run(self) -> tuple[Outcome, str]:
        try:
            return await self._run_step(Step.model_validate_json(self._assignment.step_json))
        except ValidationError:
            return Outcome.FAILED, "the pilot's release of Gapless is too old for this step"
        except Refused as error:
            return Outcome.FAILED, str(error)
        except OSError as error:
            return Outcome.FAILED, f"the pilot's scratch folder: {error}"

    async def _run_step(self, step: Step) -> tuple[Outcome, str]:
        assignment = self._assignment
        inputs, output, temporary = (self.folder / name for name in ("inputs", "output", "tmp"))
        for folder in (self.folder, inputs, output, temporary):
            folder.mkdir()
        tracing.describe(self._span, step=step.name)
        with tracing.step("fetch inputs"):
            command = fill_in(step.command, await self._archive.fetch_inputs(assignment, inputs), inputs, output)
        env = {
            "TMPDIR": str(temporary),
            "GAPLESS_WORKFLOW": assignment.workflow,
            "GAPLESS_RUN": str(assignment.run),
            "GAPLESS_STEP": step.name,
            "GAPLESS_JOB": str(assignment.job),
            "GAPLESS_ATTEMPT": assignment.attempt,
            **{variable.name: variable.value for variable in step.env},
        }
        with tracing.step("command"):
            if parent := tracing.traceparent():
                env["TRACEPARENT"] = parent
            self._exit = self._commands.start(assignment.attempt, command, env, self._note_log)
            ended, _ = await asyncio.wait([self._exit], timeout=step.timeout)
        if not ended:
            self._commands.stop(assignment.attempt, GRACE_SECONDS)
            return Outcome.FAILED, f"it ran for longer than its timeout of {step.timeout:g} s"
        log, code, error, lapsed = self._exit.result()
        if lapsed:
            return Outcome.LOST, "its pilot was out of touch with the Master for too long"
        if code != 0:
            return Outcome.FAILED, error or _describe_exit(code or 0)
        with tracing.step("deliver outputs"):
            await self._archive.deliver_outputs(assignment, output, log)
        return Outcome.SUCCEEDED, ""

    def _note_log(self, log: str) -> None:
        async def send() -> None:
            while unsent := self._unsent_log:
                self._unsent_log = ""
                await self._archive.send_log(self._assignment, unsent)

        self._unsent_log = log
        if self._sending_log is None or self._sending_log.done():
            self._sending_log = asyncio.create_task(send())


def _describe_exit(code: int) -> str:
    return f"exit code {code}" if code > 0 else f"ended by signal {-code} ({signal.strsignal(-code)})"
