"""The real HTTP server on a thread of its own, beside an archive that tests fill directly."""

import asyncio
import threading
from contextlib import ExitStack, contextmanager

import httpx
from typer.testing import CliRunner

from gapless import Client
from gapless.addresses import free_port
from gapless.main import build_app
from gapless_archive.api.server import serve
from gapless_archive.settings import ArchiveSettings
from gapless_common.process import Process
from gapless_common.times import SECOND, format_time
from tests.support.archive import Archive, closing, make_samples, opening
from tests.support.waiting import TIMEOUT, wait_until

# 2021-01-01T00:00:00Z.
NEW_YEAR = 1_609_459_200 * SECOND


def at(seconds):
    """Nanoseconds, from seconds after the New Year."""
    return NEW_YEAR + round(seconds * SECOND)


def iso(seconds):
    return format_time(at(seconds))


class Served:
    def __init__(self, database_url, storage, *, wait=True, **settings):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.process = Process("http")
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.archive = self.run(Archive.open(database_url, str(storage))) if wait else None
        settings = {"redis_url": f"redis://127.0.0.1:{free_port()}", "listen": f"127.0.0.1:{self.port}", **settings}
        configured = ArchiveSettings(database_url=database_url, storage=str(storage), **settings)
        self.serving = asyncio.run_coroutine_threadsafe(serve(self.process, configured), self._loop)
        self.http = httpx.Client(base_url=self.url, timeout=TIMEOUT, trust_env=False)
        self.client = Client(self.url, settings.get("admin_token", ""))
        wait_until(lambda: self._answers("/readyz" if wait else "/healthz"), "the server", interval=0.02)

    def _answers(self, path):
        if self.serving.done():
            self.serving.result()
        try:
            return self.http.get(path).is_success
        except httpx.TransportError:
            return False

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(TIMEOUT)

    def put(self, *parts, **options):
        self.run(self.archive.put(*parts, **options))

    def record(self, name, seconds, values, gaps=(), confirmed=(), **columns):
        """Covered from long before to long after, but for the gaps (from, to, cause) in seconds, some of whose ends
        may be confirmed."""
        marks = [opening([name], at(-(10**8)))]
        for start, stop, cause in gaps:
            marks.append(closing([name], at(start), cause))
            if stop is not None:
                marks.append(opening([name], at(stop), confirms=stop in confirmed))
        if not gaps or gaps[-1][1] is not None:
            marks.append(closing([name], at(10**8), "suspended"))
        self.put(*marks, make_samples(name, [at(second) for second in seconds], values, **columns))
        return name

    def compact(self):
        self.run(self.archive.compact())

    def sql(self, statement, *arguments):
        async def execute():
            async with self.archive.database.connection() as connection:
                return await connection.fetch(statement, *arguments)

        return self.run(execute())

    def get(self, path, **parameters):
        """`start` is `from`, which is a keyword."""
        given = {"from" if name == "start" else name: v for name, v in parameters.items() if v is not None}
        return self.http.get(path if path.startswith("/") else f"/api/v1/{path}", params=given)

    def json(self, path, **parameters):
        response = self.get(path, **parameters)
        assert response.status_code == 200, response.text
        return response.json()

    def stop(self):
        self._loop.call_soon_threadsafe(self.process.stopping.set)
        self.serving.result(TIMEOUT)

    def close(self):
        self.http.close()
        self.client.close()
        self.stop()
        if self.archive:
            self._loop.call_soon_threadsafe(self.archive.database.close)
        self.run(self._loop.shutdown_asyncgens())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


@contextmanager
def serving(postgres, storage, **settings):
    """On a database of its own."""
    with ExitStack() as stack:
        url = postgres.create_database()
        stack.callback(postgres.drop_database, url)
        served = Served(url, storage, **settings)
        stack.callback(served.close)
        yield served


def run_command(url, name, *arguments):
    return CliRunner().invoke(build_app(only=name), [name, *arguments, "--url", url])
