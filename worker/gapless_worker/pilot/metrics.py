"""A pilot's metrics. The counts of jobs by state come from the archive."""

from prometheus_client import Counter

from gapless_common.control.jobs import Outcome

ATTEMPTS = Counter("gapless_pilot_attempts_total", "Attempts at jobs that have ended on this pilot.", ["outcome"])
# Prometheus sees no increase in a series that appears with its first count.
for _outcome in Outcome:
    ATTEMPTS.labels(_outcome)
