"""A Tango device server without a database."""

import os
import threading
import time

import tango
from tango import server

from tests.chaos.servers.device import Device

NAME = "chaos/plant/1"
VALID = tango.AttrQuality.ATTR_VALID
POLL_MILLISECONDS = 100


class Plant(server.Device):
    owner = None

    def init_device(self):
        super().init_device()
        self.owner.initialise(self)

    def read_any(self, attribute):
        attribute.set_value_date_quality(*self.owner.readings[attribute.get_name()], VALID)


class TangoServer(Device):
    kinds = (int, float)

    def serve(self):
        self.readings, self._device, self._pushes = {}, None, False
        self.publish_all()
        Plant.owner, ready = self, threading.Event()
        arguments = ["Plant", "chaos", "-ORBendPoint", f"giop:tcp:{self.host}:{self.port}", "-nodb", "-dlist", NAME]
        threading.Thread(target=self._run, args=[arguments, ready], daemon=True).start()
        ready.wait()
        self._proxy(NAME).poll_attribute("polled", POLL_MILLISECONDS)

    def initialise(self, device):
        """At the start, and again at each `Init`, when the attribute `changing` gets another type."""
        if self._device:
            device.remove_attribute("changing", clean_db=False)
            self.change_kind()
        for signal in self.signals:
            if not self._device or signal.name == "changing":
                self._pushes = False
                self.publish(signal)
                limits = {"archive_abs_change": "0.5"} if signal.name == "polled" else {}
                kind = self.kind_of(signal)
                device.add_attribute(server.attribute(name=signal.name, dtype=kind, fget=device.read_any, **limits))
                device.set_archive_event(signal.name, not limits, False)
        self._device, self._pushes = device, True

    def send(self, signal, value, stamp):
        self.readings[signal.name] = value, stamp
        if self._pushes and signal.name != "polled":
            with tango.EnsureOmniThread():
                self._device.push_archive_event(signal.name, value, stamp, VALID)

    def reinitialise(self):
        with self.lock:
            self._proxy(NAME).Init()

    def stop_polling(self, seconds):
        admin = self._proxy("dserver/Plant/chaos")
        admin.StopPolling()
        time.sleep(seconds)
        admin.StartPolling()

    def _proxy(self, name):
        proxy = tango.DeviceProxy(f"tango://{self.host}:{self.port}/{name}#dbase=no")
        proxy.set_timeout_millis(60_000)
        return proxy

    def _run(self, arguments, ready):
        try:
            with tango.EnsureOmniThread():
                server.run([Plant], args=arguments, post_init_callback=ready.set)
        finally:
            os._exit(1)


if __name__ == "__main__":
    TangoServer().take_orders()
