"""How much one message may hold for a server: by the limits that it states, and by what it has refused."""

from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

# Room for a request's headers, signature and padding.
_ENVELOPE_BYTES = 512
# An update of a single number takes half of this.
_VALUE_BYTES = 64
# A connection that is lost with no word of size is a weak sign, and shrinks requests only this far.
_FEW_OPERATIONS = 16
# With a limit above this, requests are not measured.
_AMPLE_BYTES = 2**22

_TOO_LARGE = {
    ua.StatusCodes.BadTooManyOperations,
    ua.StatusCodes.BadTcpMessageTooLarge,
    ua.StatusCodes.BadRequestTooLarge,
    ua.StatusCodes.BadResponseTooLarge,
    ua.StatusCodes.BadEncodingLimitsExceeded,
}


def is_too_large(error: BaseException) -> bool:
    return isinstance(error, ua.UaStatusCodeError) and error.code in _TOO_LARGE


@dataclass
class Sizes:
    """It outlasts a session, since many servers refuse a message by closing the connection."""

    message_bytes: int = _AMPLE_BYTES
    operations: int = 500
    # Set once an answer with values has failed.
    _values: int | None = None

    @property
    def values(self) -> int:
        """In one answer. The stated limit is for requests, but a small server has the same for its answers."""
        return self._values or max(self.message_bytes // _VALUE_BYTES, 1)

    def state(self, acknowledge: Any) -> None:
        """From the server's answer to our hello, in which 0 is no limit."""
        in_chunks = acknowledge.MaxChunkCount * (acknowledge.ReceiveBufferSize - _ENVELOPE_BYTES)
        self.message_bytes = min(size for size in (acknowledge.MaxMessageSize, in_chunks, _AMPLE_BYTES) if size > 0)

    def fitting(self, operations: list[Any]) -> list[Any]:
        """As many of the first as go into one request, and at least one."""
        operations, room = operations[: self.operations], self.message_bytes - _ENVELOPE_BYTES
        for count, operation in enumerate(operations if self.message_bytes < _AMPLE_BYTES else ()):
            room -= 4 if isinstance(operation, int) else len(struct_to_binary(operation))
            if room < 0:
                return operations[: max(count, 1)]
        return operations

    def request_failed(self, operations: int, error: BaseException) -> None:
        least = 1 if is_too_large(error) else _FEW_OPERATIONS
        if operations > least:
            self.operations = min(self.operations, max(operations // 2, least))

    def values_failed(self, count: int) -> None:
        """If a single one has failed, then that was the cause, and not their number."""
        self._values = max(count // 4, 1) if count > 1 else None
