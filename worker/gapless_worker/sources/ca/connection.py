"""A TCP connection to a server: reading it in large pieces, knowing that the server is there, and noticing lag."""

import asyncio
import errno
import getpass
import os
import resource
import socket
import time
from collections.abc import Callable

from gapless_common.batch import Cause
from gapless_worker.sources.ca import protocol, receive_buffer
from gapless_worker.sources.ca.framing import Frame, Framer
from gapless_worker.sources.ca.protocol import Command, Message, ProtocolError
from gapless_worker.sources.epics.addresses import Address
from gapless_worker.sources.epics.dialect import ConnectionLostError

ECHO_AFTER = 2.0
# Giving up on a busy server loses updates, whereas waiting for a dead one loses nothing: its gap is backdated.
ECHO_TIMEOUT = 8.0
# A server that takes longer to answer may have been unable to send, and have merged updates meanwhile.
ECHO_LATE = 1.0
# An update may be stamped this long before the server tries to send it, or be merged this long after it can again.
LAG_MARGIN_NS = 250 * 10**6

# All connections are read on one thread, and nothing keeps a frame.
_SCRATCH = memoryview(bytearray(2**20))
# More than a receive buffer holds, so that one call takes all that had arrived, but a flood cannot keep it for ever.
_MOST_READS = 64
_PAUSE_NS = 100 * 10**6
# For the spool, the stores and the Master.
_SPARE_FILES = 64
_ECHO = int(Command.ECHO)


class Connection:
    """Call `exchange` several times a second, and when `wake` asks for it. Opening one may raise OSError."""

    def __init__(self, server: Address, wake: Callable[[], None]) -> None:
        self.server = server
        self.opened = time.monotonic()
        self.outgoing = bytearray(protocol.greeting(_user(), socket.gethostname()))
        self._framer = Framer()
        self._failure: OSError | None = None
        self._heard = self.opened
        self._has_answered = False
        self._heard_ns = self._emptied_ns = time.time_ns()
        # When the echo was sent that asks whether a silent server is there.
        self._asked: float | None = None
        self._echoes_due = 0
        # The start of lag that `take_lag` has not given out yet, and its end once the server has caught up.
        self._lag_from_ns: int | None = None
        self._lag_to_ns: int | None = None
        self.lag_cause = Cause.LAGGED
        # When the server was last heard, once its answer is late.
        self._silent_since_ns: int | None = None

        self._socket = socket.socket()
        # The lowest free number is given out, so this many files are open.
        if self._socket.fileno() >= (most := resource.getrlimit(resource.RLIMIT_NOFILE)[0]) - _SPARE_FILES > 0:
            self._socket.close()
            raise OSError(errno.EMFILE, f"this worker is near its limit of {most} open files")
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if (code := self._socket.connect_ex(server)) not in (0, errno.EINPROGRESS):
            self._socket.close()
            raise OSError(code, os.strerror(code))
        receive_buffer.enlarge(self._socket)
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket.fileno(), wake)

    def exchange(self, handle: Callable[[Frame], None]) -> None:
        """Hand over all that has arrived, then send what is waiting. Raises ConnectionLostError."""
        try:
            self._receive(handle)
        except ProtocolError as error:
            raise self._lost(f"{self.server} sent what cannot be read: {error}", self._emptied_ns) from error
        except (OSError, EOFError) as error:
            cause = self._failure or error
            why = cause.strerror if isinstance(cause, OSError) else "the server closed it"
            what = "lost the connection to" if self._has_answered else "cannot connect to"
            since_ns = max(self._last_heard_ns(), self._emptied_ns if self._asked is None else 0)
            raise self._lost(f"{what} {self.server}: {why}", since_ns) from error
        self._watch_silence()
        self._send()

    def take_lag(self, *, so_far: bool) -> tuple[int, int] | None:
        """A time in which the server may have merged updates: once it is over, or else as much of it as has passed."""
        if (from_ns := self._lag_from_ns) is None:
            return None
        now_ns = time.time_ns()
        if self._lag_to_ns is not None and self._lag_to_ns <= now_ns:
            self._lag_from_ns = None
            return from_ns, max(from_ns, self._lag_to_ns)
        if so_far and from_ns < now_ns:
            self._lag_from_ns = now_ns
            return from_ns, now_ns
        return None

    def ask_for_the_rest(self) -> None:
        """The answer to an echo queues behind all that the server has sent so far."""
        self._echo()

    @property
    def has_caught_up(self) -> bool:
        return not self._echoes_due

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _receive(self, handle: Callable[[Frame], None]) -> None:
        """A short read has emptied the buffer. One more read shows whether the connection had ended."""
        was_short = False
        for _ in range(_MOST_READS):
            began_ns = time.time_ns()
            if receive_buffer.is_full(self._socket):
                self._lagged(max(self._emptied_ns, receive_buffer.last_arrival_ns(self._socket) or 0))
            try:
                size = self._socket.recv_into(_SCRATCH)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.ENOTCONN):
                    raise
                self._emptied_ns = began_ns
                return
            if not size:
                raise EOFError
            self._heard, self._heard_ns, self._asked, self._has_answered = time.monotonic(), time.time_ns(), None, True
            if self._silent_since_ns:
                self._lagged(self._silent_since_ns, Cause.UNVERIFIED)
                self._silent_since_ns = None
            # The process may have been stopped between looking at the buffer and reading it.
            if self._heard_ns - began_ns > _PAUSE_NS and receive_buffer.is_full(self._socket, size):
                self._lagged(began_ns)
            for frame in self._framer.feed(_SCRATCH[:size]):
                if type(frame) is Message and frame.command == _ECHO:
                    self._on_echo()
                else:
                    handle(frame)
            if was_short and size < len(_SCRATCH):
                self._emptied_ns = began_ns
                return
            was_short = size < len(_SCRATCH)

    def _lagged(self, since_ns: int, cause: Cause = Cause.LAGGED) -> None:
        if self._lag_from_ns is None:
            self._lag_from_ns, self.lag_cause = since_ns - LAG_MARGIN_NS, cause
        self._lag_to_ns = None
        # The answer queues behind all that the server could not send, and so shows when it has caught up.
        self._echo()

    def _echo(self) -> None:
        self._echoes_due += 1
        self.outgoing += protocol.echo()
        self._send()

    def _on_echo(self) -> None:
        self._echoes_due = max(0, self._echoes_due - 1)
        if not self._echoes_due and self._lag_to_ns is None:
            self._lag_to_ns = self._heard_ns + LAG_MARGIN_NS

    def _watch_silence(self) -> None:
        """The timeout runs from the question to the last read, so that a pause of this process is no evidence."""
        now = time.monotonic()
        if self._asked is None:
            if now - self._heard > ECHO_AFTER:
                self._echo()
                self._asked = time.monotonic()
        elif (waited := now - (time.time_ns() - self._emptied_ns) / 1e9 - self._asked) > ECHO_TIMEOUT:
            raise self._lost(f"{self.server} does not answer", self._last_heard_ns())
        elif waited > ECHO_LATE and self._has_answered:
            self._silent_since_ns = self._heard_ns

    def _last_heard_ns(self) -> int:
        arrival_ns = receive_buffer.last_arrival_ns(self._socket) if self._has_answered else None
        return min(self._heard_ns, arrival_ns or self._heard_ns)

    def _lost(self, reason: str, since_ns: int) -> ConnectionLostError:
        if self._lag_from_ns is not None:
            since_ns = min(since_ns, self._lag_from_ns)
        return ConnectionLostError(reason, since_ns)

    def _send(self) -> None:
        if not self.outgoing:
            return
        try:
            del self.outgoing[: self._socket.send(self.outgoing)]
        except OSError as error:
            # Reading ends the connection, once it has taken what the server sent before.
            if error.errno not in (errno.EAGAIN, errno.ENOTCONN):
                self._failure = self._failure or error


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "gapless"
