"""Operators that reduce each bin to a number. NaN is left out, as in the appliance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gapless_archive.model.columns import run_starts
from gapless_archive.query.reads.bins import Bins, variance

Floats = NDArray[Any]

# These can be had from stored summaries.
OF_SUMMARIES: dict[str, Callable[[Bins], Floats]] = {
    "mean": lambda bins: bins["mean"],
    "min": lambda bins: bins["min"],
    "max": lambda bins: bins["max"],
    "count": lambda bins: bins["count"],
    "std": lambda bins: np.sqrt(variance(bins)),
    "variance": variance,
    "popvariance": lambda bins: bins["m2"] / bins["numbers"],
    "jitter": lambda bins: np.sqrt(variance(bins)) / bins["mean"],
}


class Groups:
    """The values of whole bins, in order, with the bin of each."""

    def __init__(self, bins: NDArray[np.int64], values: Floats) -> None:
        self.starts = run_starts(bins)
        self._sizes = np.diff(self.starts, append=len(values))
        self._bins, self._values, self._known = bins, values, ~np.isnan(values)
        self._count = self._sum(self._known.astype(np.float64))

    def median(self) -> Floats:
        ordered = self._values[np.lexsort((self._values, self._bins))]
        count = np.maximum(1, self._count.astype(np.int64))
        return np.asarray(ordered[self.starts + (count - 1) // 2] / 2 + ordered[self.starts + count // 2] / 2)

    def skewness(self) -> Floats:
        n = self._count
        return np.where(n > 2, n / ((n - 1) * (n - 2)) * self._sum(self.scores() ** 3), np.nan)

    def kurtosis(self) -> Floats:
        """The excess, corrected for the size of the sample."""
        n = self._count
        scaled = n * (n + 1) / (n - 1) * self._sum(self.scores() ** 4) - 3 * (n - 1) ** 2
        return np.where(n > 3, scaled / ((n - 2) * (n - 3)), np.nan)

    def scores(self) -> Floats:
        """Each value's distance from its bin's mean, in deviations."""
        offsets = self._values - np.repeat(self._sum(self._values) / self._count, self._sizes)
        deviation = np.repeat(np.sqrt(self._sum(offsets**2) / np.maximum(1, self._count - 1)), self._sizes)
        return np.where(deviation == 0, 0, offsets / deviation)

    def _sum(self, terms: Floats) -> Floats:
        return np.add.reduceat(np.where(self._known, terms, 0), self.starts)


# These need every sample.
OF_SAMPLES: dict[str, Callable[[Groups], Floats]] = {
    "median": Groups.median,
    "skewness": Groups.skewness,
    "kurtosis": Groups.kurtosis,
}
