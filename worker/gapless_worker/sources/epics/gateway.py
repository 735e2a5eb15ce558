"""When a channel was last known good, if its server drops it and stays connected, as a gateway does."""

from collections.abc import Mapping

from gapless_worker.sources.epics.addresses import seconds_variable

_DEFAULT_TIMEOUT = 30.0
# libca then waits 5 s for an echo, and PVXS a third of the timeout.
_LEAST_EXTRA = 5.0
_SLACK = 2.0


def notice_ns(environment: Mapping[str, str], variable: str) -> int:
    """The longest that a gateway takes to notice that an IOC is silent. Until then it answers reads from its cache."""
    timeout = seconds_variable(environment, variable, _DEFAULT_TIMEOUT)
    return round((timeout + max(_LEAST_EXTRA, timeout / 3) + _SLACK) * 1e9)
