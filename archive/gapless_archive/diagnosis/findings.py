"""Something that is so, said plainly, with what to do about it."""

from typing import Literal

from pydantic import BaseModel, Field

Level = Literal["fault", "warning", "note", "ok"]


class Step(BaseModel):
    text: str
    command: str | None = Field(None, description="For a POSIX shell.")


class Finding(BaseModel):
    code: str = Field(description="For scripts, such as `disconnected`. The wording of the rest may change.")
    level: Level
    summary: str
    steps: list[Step] = Field(description="What to do next.")


def finding(code: str, level: Level, summary: str, *steps: str | Step) -> Finding:
    advice = [step if isinstance(step, Step) else Step(text=step) for step in steps]
    return Finding(code=code, level=level, summary=summary, steps=advice)
