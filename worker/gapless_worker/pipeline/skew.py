"""Notices sources whose clocks are off, and puts that into words."""

import numpy as np
from numpy.typing import NDArray

from gapless_worker.pipeline.runs import Mask, Positions, grown

_SECOND = 10**9
_NOTABLE_NS = 2 * _SECOND
# A shorter spell may be a backlog, or two changes within one tick.
_LASTING_NS = 5 * _SECOND
_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"), (1, "s"))


class Skews:
    def __init__(self) -> None:
        # By handle, when the present spell of odd times began. 0 if there is none.
        self._since = np.zeros(0, np.int64)
        # What was last said of a channel: its lateness, which is 0 for a clock that stands, and whether it is retimed.
        self._said: dict[int, tuple[int, bool]] = {}
        # Remarks by handle, of which an empty one withdraws the last. Whoever acts on them empties it.
        self.news: dict[int, str] = {}

    def cover(self, size: int) -> None:
        self._since = grown(self._since, size)

    def forget(self, handles: Positions) -> None:
        self._since[handles] = 0
        for handle in handles.tolist() if self._said else ():
            self.news.pop(handle, None)
            if self._said.pop(handle, None):
                self.news[handle] = ""

    def observe(
        self, handles: Positions, arrival: NDArray[np.int64], lateness: NDArray[np.int64], frozen: Mask, skewed: Mask
    ) -> None:
        """The newest update of each of these channels."""
        off, since = frozen | skewed | (np.abs(lateness) > _NOTABLE_NS), self._since[handles]
        self.forget(handles[~off & (since != 0)])
        starting = off & (since == 0)
        self._since[handles[starting]] = since[starting] = arrival[starting]
        # Time that stands still falls behind, so a frozen clock needs no second look if it is behind already.
        sure = off & (skewed | (arrival - since >= _LASTING_NS) | (frozen & (lateness > _LASTING_NS)))
        columns = (handles[sure], np.where(frozen, 0, lateness)[sure], (skewed | frozen)[sure])
        for handle, late, retimed in zip(*(column.tolist() for column in columns), strict=True):
            said = self._said.get(handle)
            if said is None or said[1] != retimed or abs(late - said[0]) > abs(said[0]) // 4:
                self._said[handle], self.news[handle] = (late, retimed), _remark(late, retimed)


def _remark(lateness: int, retimed: bool) -> str:
    if not lateness:
        return "Its timestamp stands still while its value changes, so its samples are stored under their arrival."
    seconds = abs(lateness) / _SECOND
    size, unit = next((unit for unit in _UNITS if seconds >= 2 * unit[0]), _UNITS[-1])
    amount = f"{float(f'{seconds / size:.2g}'):g} {unit}"
    if lateness < 0:
        finding = f"The source's clock is {amount} ahead of the worker's."
    else:
        finding = f"The source's clock is {amount} behind the worker's, or its updates take that long to arrive."
    return f"{finding} Its samples are stored under their arrival; maxSkew sets the limit." if retimed else finding
