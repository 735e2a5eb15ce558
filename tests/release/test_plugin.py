"""The example plug-in of each release, with the test server written for it, passes the present conformance suite."""

import subprocess
import sys

import pytest

from gapless_worker.conformance import SourceConformance
from tests.release.releases import RELEASES


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_the_example_of_the_release_passes_the_present_suite(release):
    # The release's tree has the tests and the example. Gapless itself is this interpreter's.
    command = [sys.executable, "-P", "-m", "pytest", "-v", "--noconftest", "-p", "no:cacheprovider"]
    wanted = "tests/worker/sources/test_plugins.py::TestLines"
    done = subprocess.run([*command, wanted], cwd=release.install().tree, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    for name in dir(SourceConformance):
        assert not name.startswith("test_") or f"TestLines::{name}" in done.stdout
