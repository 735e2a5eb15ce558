"""Debian's Chromium, kept to loopback, and a page that must end with no error and no request to another site."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlencode

from playwright.sync_api import expect, sync_playwright

from tests.support.waiting import TIMEOUT

_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "the tests of the web page need chromium on PATH"
    expect.set_options(timeout=1000 * TIMEOUT)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser:
        yield browser


@contextmanager
def watched_page(browser, url, **options):
    faults = []

    def logged(message):
        # The browser logs each refusal of the archive's, which the page is there to handle.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    options = {"viewport": {"width": 1280, "height": 900}, "timezone_id": "UTC", "locale": "en-GB"} | options
    with browser.new_context(base_url=url, **options) as context:
        context.set_default_timeout(1000 * TIMEOUT)
        page = context.new_page()
        page.on("console", logged)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("request", lambda sent: sent.url.removeprefix("blob:").startswith(url) or faults.append(sent.url))
        try:
            yield page
        finally:
            print(*faults, sep="\n")
    assert not faults


def view(path, **parameters):
    """`start` and `stop` are `from` and `to`."""
    renamed = {{"start": "from", "stop": "to"}.get(name, name): value for name, value in parameters.items()}
    return f"/#/{path}?{urlencode(renamed, doseq=True)}"
