"""What the client keeps for each channel."""

from dataclasses import dataclass

from gapless_worker.sources.epics.records import Target
from gapless_worker.sources.epics.sought import Sought


@dataclass(slots=True, eq=False, kw_only=True)
class Channel(Sought):
    target: Target

    # While it is on a circuit. The last three are the server's answer.
    circuit: int | None = None
    slot: int = 0
    server_id: int | None = None
    native: int = 0
    capacity: int = 0
