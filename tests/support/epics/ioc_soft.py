"""EPICS servers that are no IOC and have no records: pcaspy for Channel Access, and p4p for pvAccess."""

import json

import numpy as np

from tests.support.epics.ioc import Ioc


class SoftServer(Ioc):
    """`channels` gives each name its first value, or for pcaspy its settings."""

    program = "ioc_soft_main.py"

    def __init__(self, channels, **options):
        super().__init__(json.dumps(channels, default=np.ndarray.tolist), **options)

    def add(self, name, value):
        """It is also served after a restart."""
        value = value.tolist() if isinstance(value, np.ndarray) else value
        self.database = json.dumps(json.loads(self.database) | {name: value})
        self._call("add", name, value)

    def put(self, name, value):
        self._call("put", name, value.tolist() if isinstance(value, np.ndarray) else value, None)

    def put_at(self, name, value, seconds, nanoseconds):
        self._call("put", name, value, (seconds, nanoseconds))

    def put_alarm(self, name, value):
        """A major HIHI alarm."""
        self._call("put_alarm", name, value)
