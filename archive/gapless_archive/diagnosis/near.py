"""Which known names an unknown one may have been meant for."""

from collections.abc import Sequence
from difflib import SequenceMatcher

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MATCHES = 5
_CANDIDATES = 200
_FRAGMENTS = 32
_LEAST_LIKENESS = 0.7
# Comparing two names takes time in proportion to the product of their lengths.
_COMPARED = 120


def near_matches(name: str, known: Sequence[str]) -> list[str]:
    """The likest first. Shared fragments pick a few candidates in Arrow, and only those are compared in Python."""
    wanted = name.strip().lower()
    column = pc.utf8_lower(pa.array(known, pa.string()))
    starts = np.unique(np.linspace(0, max(0, len(wanted) - 3), _FRAGMENTS, dtype=int))
    fragments = {wanted[start : start + 3] for start in starts} | {wanted, wanted[:2], wanted[-2:]}
    shared = sum(pc.match_substring(column, fragment).to_numpy(zero_copy_only=False) * 1 for fragment in fragments)
    misfit = np.abs(pc.utf8_length(column).to_numpy() - len(wanted))
    candidates = [known[index] for index in np.lexsort((misfit, -shared))[:_CANDIDATES]]
    scored = sorted((-_likeness(wanted, candidate.lower()), candidate) for candidate in candidates)
    return [candidate for score, candidate in scored[:_MATCHES] if -score >= _LEAST_LIKENESS]


def _likeness(wanted: str, candidate: str) -> float:
    ratio = SequenceMatcher(None, wanted[-_COMPARED:], candidate[-_COMPARED:]).ratio()
    # A name without its prefix, or with a field such as .VAL, is near however much the lengths differ.
    is_part = min(len(wanted), len(candidate)) >= 3 and (wanted in candidate or candidate in wanted)
    return max(ratio, _LEAST_LIKENESS + ratio / 5) if is_part else ratio
