"""Jaeger and Prometheus, for the tests. Jaeger is built if it is missing, and then kept."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path

JAEGER_PACKAGE, JAEGER_VERSION = "github.com/jaegertracing/jaeger/cmd/jaeger", "v1.75.0"
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gapless" / f"jaeger-{JAEGER_VERSION}"
_JAEGER = _CACHE / "jaeger"


def program(name):
    """The path of jaeger, prometheus or promtool."""
    path = shutil.which(_JAEGER if name == "jaeger" else name)
    assert path, f"{name} is missing: run scripts/install-test-tools and scripts/build-jaeger"
    return path


def build_jaeger():
    _CACHE.mkdir(parents=True, exist_ok=True)

    def go(*arguments):
        subprocess.run(["go", *arguments], cwd=_CACHE, env={**os.environ, "CGO_ENABLED": "0"}, check=True)

    with (_CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if _JAEGER.exists():
            return
        print("building Jaeger, which takes some minutes", flush=True)
        # `go install` refuses a module whose go.mod replaces another, so it is built as a tool of an empty one.
        if not (_CACHE / "go.mod").exists():
            go("mod", "init", "jaeger-tools")
        go("get", "-tool", f"{JAEGER_PACKAGE}@{JAEGER_VERSION}")
        # Without optimisation it compiles much sooner, and is still fast enough for a test.
        go("build", "-gcflags=all=-N -l -dwarf=false", "-ldflags=-s -w", "-o", "built", JAEGER_PACKAGE)
        (_CACHE / "built").rename(_JAEGER)


if __name__ == "__main__":
    build_jaeger()
