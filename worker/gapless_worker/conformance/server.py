"""What the conformance suite needs of the server that a source reads."""

from pathlib import Path
from typing import Protocol

from gapless_common.resources.source import SourceSpec


class Server(Protocol):
    """A running server. The methods may block: the suite calls them on another thread.

    With any of these further methods, the suite checks more:

    - `change_silently(address, value)`: give the channel a new value, and tell no subscriber.
    - `publish_at(address, value, time_ns)`: publish under this timestamp.
    - `publish_alarm(address, value)`: publish with the protocol's most severe alarm for a value that is too high.
    """

    @property
    def spec(self) -> SourceSpec:
        """How a Subscription would name this server."""

    @property
    def secret_dir(self) -> Path | None: ...

    def new_channel(self, value: object) -> str:
        """Return the address of a channel that no test has used, whose present value is this one."""

    def publish(self, address: str, value: object) -> None:
        """Give the channel a new value of the same type."""

    def stop(self) -> None: ...

    def start(self) -> None:
        """Serve the same channels at the same place again. Their values may be lost."""
