"""What it means for an answer to be the same: it may gain fields, and never lose or change one."""

import math
import re

# Beside `holders`, these tell of the running processes, and not of what is stored.
_OF_PLACEMENT = {"holders", "since_ns", "updates_per_second", "bytes_per_second"}
# Bins, and operators such as mean_2(NAME). Their last digits depend on the order in which they are summed.
_STATISTIC = re.compile(r"bins|_[0-9]+\(")
_FRACTION = re.compile(r"(-?[0-9]+\.[0-9]+(?:e[-+]?[0-9]+)?)")


def differences(released, present):
    """A line for each, given the answers by name. Of one whose name begins with `~`, only the form counts."""
    found = []
    for name, answer in released.items():
        if name not in present:
            found.append(f"{name} was not answered")
            continue
        same = _any if name.startswith("~") else _close if _STATISTIC.search(name) else _exact
        found += [f"{name}: {line}" for line in _compare(answer, present[name], "", same)][:3]
    return found


def _compare(old, new, path, same):
    if same is _any and (old is None or new is None):
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for key, member in old.items():
            if key not in new:
                yield f"{path}.{key} is gone"
            else:
                is_live = "holders" in old and key in _OF_PLACEMENT
                yield from _compare(member, new[key], f"{path}.{key}", _any if is_live else same)
    elif isinstance(old, list) and isinstance(new, list) and (len(old) == len(new) or same is _any):
        for index, pair in enumerate(zip(old, new, strict=False)):
            yield from _compare(*pair, f"{path}[{index}]", same)
    elif type(old) is not type(new) or not same(old, new):
        yield f"{path} was {old!r:.600}, and is {new!r:.600}"


def _any(old, new):
    return True


def _exact(old, new):
    """By their text, NaN equals itself and -0.0 is not 0.0."""
    return repr(old) == repr(new)


def _close(old, new):
    """Also of the numbers in a text."""
    old, new = (_FRACTION.split(" ".join(str(value).split())) for value in (old, new))
    return old[::2] == new[::2] and all(
        math.isclose(float(a), float(b), rel_tol=1e-12, abs_tol=1e-12)
        for a, b in zip(old[1::2], new[1::2], strict=True)
    )
