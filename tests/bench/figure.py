"""What a benchmark reports."""

import importlib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    @property
    def target(self):
        if self.at_most is not None:
            return f"≤ {self.at_most:,.10g}"
        return "" if self.at_least is None else f"≥ {self.at_least:,.10g}"

    @property
    def missed(self):
        too_high = self.at_most is not None and self.value > self.at_most
        return too_high or (self.at_least is not None and self.value < self.at_least)


def peak_memory():
    """Of this process, in bytes. getrusage would count the process that started it too."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024


def measure(module, scale):
    return importlib.import_module(module).run(scale)
