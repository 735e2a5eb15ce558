"""Fixtures live in tests/support, beside the real parts that they start."""

from hypothesis import settings
from hypothesis.internal.conjecture import providers

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever of our modules are imported by then, which differs from run to run.
assert providers._get_local_constants
providers._get_local_constants = lambda: providers._local_constants

pytest_plugins = [f"tests.support.{name}" for name in ("archive", "epics.ioc", "s3", "site", "stores")]
