"""The tests that every source must pass. A site runs them against its own with pytest and pytest-asyncio."""

import pytest

pytest.register_assert_rewrite(f"{__name__}.holder", f"{__name__}.rules", f"{__name__}.suite", f"{__name__}.trial")

from gapless_worker.conformance.holder import Holder  # noqa: E402
from gapless_worker.conformance.server import Server  # noqa: E402
from gapless_worker.conformance.suite import SourceConformance  # noqa: E402

__all__ = ["Holder", "Server", "SourceConformance"]
