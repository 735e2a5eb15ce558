"""What the Master, pilots and the archive agree on about jobs.

A job's inputs, and its outputs, travel as one HTTP body: for each file a Header as a line of JSON and then its bytes,
and at the end a Trailer as a line of JSON. A body without its Trailer was cut short.
"""

from enum import StrEnum
from typing import Annotated

from pydantic import BaseModel, Field, TypeAdapter

# How much of the end of a command's output is kept.
LOG_BYTES = 16 * 1024
MAX_OUTPUT_FILES = 10_000
# JSON may spell a byte of a log with six.
MAX_LINE_BYTES = 8 * LOG_BYTES
SECRET_HEADER = "Gapless-Attempt-Secret"


class Outcome(StrEnum):
    # Only the archive records this, together with the outputs.
    SUCCEEDED = "Succeeded"
    FAILED = "Failed"
    # Its pilot died or lost touch.
    LOST = "Lost"
    # Its pilot is stopping, or its run was cancelled.
    STOPPED = "Stopped"


class Header(BaseModel):
    name: str
    size: int = Field(ge=0)
    checksum: str


class Trailer(BaseModel):
    # After inputs: why they cannot be had, for good.
    error: str
    # After outputs: the end of the command's log.
    log: str


_LINE: TypeAdapter[Header | Trailer] = TypeAdapter(Annotated[Header | Trailer, Field(union_mode="left_to_right")])


def encode_line(line: Header | Trailer) -> bytes:
    return line.model_dump_json().encode() + b"\n"


def decode_line(line: bytes) -> Header | Trailer:
    """Raises ValueError."""
    return _LINE.validate_json(line)


def storable(text: str) -> str:
    """PostgreSQL's text cannot hold NUL, and protobuf's no lone surrogate."""
    return text[-LOG_BYTES:].replace("\0", "\ufffd").encode(errors="replace").decode()
