"""What the server programs share: they play the signals, journal each update, and take orders from the run."""

import os
import socket
import threading
import time
import traceback
from contextlib import suppress
from random import Random

import psutil

from tests.chaos.journal import Journal, read_journal
from tests.chaos.signals import signals_of
from tests.support.servers.remote import serve


class Device:
    """A subclass has `serve`, which calls `publish_all` before any client can connect, and `send`."""

    # The types that the signal `changing` goes through.
    kinds = (int, float, str)

    def start(self, protocol, host, port, folder, seed):
        self.protocol, self.host, self.port, self.folder = protocol, host, port, folder
        self.signals = signals_of(protocol)
        earlier = read_journal(path := folder / f"{protocol}.journal")
        self._counts = {signal.name: len(earlier[signal.name]) for signal in self.signals}
        self._journal, self._random = Journal(path), Random(seed)
        self._kind = self._random.choice(self.kinds)
        self._due = {}
        # Whoever holds it is the only one to publish.
        self.lock = threading.RLock()
        self.serve()
        threading.Thread(target=self._play, daemon=True).start()

    def kind_of(self, signal):
        return self._kind if signal.name == "changing" else float

    def change_kind(self):
        self._kind = self._random.choice([kind for kind in self.kinds if kind is not self._kind])

    def publish(self, signal):
        self._counts[signal.name] += 1
        value = signal.value(self._counts[signal.name], self.kind_of(signal))
        stamp = signal.clock and round(signal.clock(time.time()), 6)
        with self._journal.publishing(signal.name, value, stamp):
            self.send(signal, value, stamp)
        self._due[signal] = time.monotonic() + self._random.uniform(*signal.pause)

    def publish_all(self):
        with self.lock:
            for signal in self.signals:
                self.publish(signal)

    def step(self, signal):
        for _ in range(signal.burst):
            self.publish(signal)

    def rest(self):
        """Publish no more."""
        self.lock.acquire()

    def drop_connections(self):
        for connection in psutil.Process().net_connections("tcp"):
            if connection.status == psutil.CONN_ESTABLISHED:
                with suppress(OSError), socket.socket(fileno=os.dup(connection.fd)) as peer:
                    peer.shutdown(socket.SHUT_RDWR)

    def take_orders(self):
        serve(lambda method, *arguments: getattr(self, method)(*arguments))

    def _play(self):
        try:
            while True:
                with self.lock:
                    signal = min(self._due, key=self._due.get)
                    if (wait := self._due[signal] - time.monotonic()) <= 0:
                        self.step(signal)
                time.sleep(max(0, wait))
        except Exception:
            traceback.print_exc()
            os._exit(1)
