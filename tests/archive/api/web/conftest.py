import pytest

from tests.archive.api.web.browser import chromium


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started
