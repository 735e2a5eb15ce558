"""Calls the methods of an object in another process, for servers that must be killed and started again."""

import os
import socket
import subprocess
import sys
import threading
import traceback
from multiprocessing.connection import Connection
from pathlib import Path


class Remote:
    """Runs a module that calls `serve`. The process ends when this one does."""

    def __init__(self, module):
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-m", module, str(theirs.fileno())]
            self._process = subprocess.Popen(command, pass_fds=[theirs.fileno()], cwd=Path(__file__).parents[3])
        self._connection = Connection(ours.detach())
        self._lock = threading.Lock()

    @property
    def pid(self):
        return self._process.pid

    def call(self, method, *arguments, **keywords):
        with self._lock:
            self._connection.send((method, arguments, keywords))
            failure, result = self._connection.recv()
        assert not failure, failure
        return result

    def kill(self):
        self._process.kill()
        self._process.wait()
        self._connection.close()


def serve(call):
    """Answer each request with `call(method, *arguments, **keywords)`."""
    connection = Connection(int(sys.argv[1]))
    while True:
        try:
            method, arguments, keywords = connection.recv()
        except EOFError:
            os._exit(0)
        try:
            connection.send(("", call(method, *arguments, **keywords)))
        except Exception:
            connection.send((traceback.format_exc(), None))
