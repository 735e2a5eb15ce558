"""The process of tests.support.servers.tango_server."""

import os
import threading
import time

import numpy as np
import tango
from tango.server import Device, attribute, run

from tests.support.servers.remote import serve
from tests.support.servers.tango_server import DEVICE

declared = {}
# Those that the next Init makes anew, or removes.
redeclared = []
readings = {}
readable = threading.Event()
TASKS = "/proc/self/task"


class Plant(Device):
    def init_device(self):
        super().init_device()
        Plant.instance = self
        self.set_state(tango.DevState.RUNNING)
        while redeclared:
            name = redeclared.pop()
            self.remove_attribute(name, clean_db=False)
            if name in declared:
                self.declare(name)

    def initialize_dynamic_attributes(self):
        for name in declared:
            self.declare(name)

    def declare(self, name):
        value, events, properties = declared[name]
        shape = {"dtype": type(value)}
        if isinstance(value, np.ndarray):
            element = str if value.dtype.kind == "U" else value.dtype.type
            shape = {"dtype": (element,), "max_dim_x": 8192}
            if value.ndim == 2:
                shape = {"dtype": ((element,),), "max_dim_x": 64, "max_dim_y": 64}
        self.add_attribute(attribute(name=name, fget=self.read_any, **shape | properties))
        for kind in events:
            getattr(self, f"set_{kind}_event")(name, True, False)

    def read_any(self, attribute):
        readable.wait()
        value, stamp, quality = readings[attribute.get_name()]
        if isinstance(value, Exception):
            raise value
        attribute.set_value_date_quality(*(value if isinstance(value, tuple) else [value]), stamp, quality)


class Commands:
    def start(self, port, attributes, database):
        for name, declaration in attributes.items():
            self._note(name, *declaration)
        readable.set()
        ready = threading.Event()
        arguments = ["Plant", "test", "-ORBendPoint", f"giop:tcp:127.0.0.1:{port}"]
        if database:
            os.environ["TANGO_HOST"] = database
        else:
            arguments += ["-nodb", "-dlist", DEVICE]
        options = {"args": arguments, "post_init_callback": ready.set, "msg_stream": None}
        threading.Thread(target=self._run, args=[options], daemon=True).start()
        ready.wait()

    def create(self, name, *declaration):
        self._note(name, *declaration)
        with tango.AutoTangoMonitor(Plant.instance):
            before = set(os.listdir(TASKS))
            Plant.instance.declare(name)
            begun = set(os.listdir(TASKS)) - before
        # Tango's thread that announces the change can deadlock with the next one. A client's thread may stay.
        deadline = time.monotonic() + 2
        while begun & set(os.listdir(TASKS)) and time.monotonic() < deadline:
            time.sleep(0.01)

    def write(self, names, values, quality="VALID", events=None, stamp=None):
        for value in values:
            for name in names:
                readings[name] = value, stamp or time.time(), tango.AttrQuality[f"ATTR_{quality}"]
                for kind in declared[name][1] if events is None else events:
                    pushed = [value] if isinstance(value, Exception) else readings[name]
                    getattr(Plant.instance, f"push_{kind}_event")(name, *pushed)

    def let_read(self, allowed):
        (readable.set if allowed else readable.clear)()

    def redeclare(self, name, *declaration):
        redeclared.append(name)
        if declaration:
            self._note(name, *declaration)
        else:
            del declared[name]

    def _note(self, name, value, events, properties):
        declared[name] = value, events, properties
        readings[name] = value, time.time(), tango.AttrQuality.ATTR_VALID

    def _run(self, options):
        try:
            with tango.EnsureOmniThread():
                run([Plant], **options)
        finally:
            os._exit(1)


if __name__ == "__main__":
    commands = Commands()
    with tango.EnsureOmniThread():
        serve(lambda method, *arguments, **keywords: getattr(commands, method)(*arguments, **keywords))
