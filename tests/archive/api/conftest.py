from contextlib import aclosing

import pytest

from gapless_archive.query.reader import Reader
from tests.archive.api.serving import serving


@pytest.fixture(scope="module")
def served(postgres_server, tmp_path_factory):
    with serving(postgres_server, tmp_path_factory.mktemp("storage")) as server:
        yield server


@pytest.fixture(scope="module")
def small_chunks():
    """Real reads cut into chunks of a few samples, so that small data meets every edge between chunks."""
    whole = Reader.samples

    async def samples(self, *arguments, **options):
        async with aclosing(whole(self, *arguments, **options)) as chunks:
            async for chunk in chunks:
                times, start = chunk.rows["time"].tolist(), 0
                for end in range(1, len(times) + 1):
                    if end == len(times) or (end - start >= 23 and times[end] != times[end - 1]):
                        yield chunk[start:end]
                        start = end

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Reader, "samples", samples)
        yield
