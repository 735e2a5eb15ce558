"""The released commits, each installed from git into an environment of its own. Built once and kept.

`python -m tests.release.releases` builds them ahead of the tests.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import venv
from dataclasses import dataclass
from pathlib import Path

from tests.support.site import user_environment

ROOT = Path(__file__).parents[2]
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gapless" / "releases"
_EXTRAS = "mqtt,pandas"
# With these, no code of the present tree reaches a release, and it keeps what it compiles.
OWN_CODE = {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}


@dataclass(frozen=True)
class Release:
    commit: str

    def __str__(self):
        return self.commit[:7]

    @property
    def folder(self):
        version = hashlib.sha256(f"{_EXTRAS} {sys.version} {sys.base_prefix}".encode()).hexdigest()[:12]
        return _CACHE / f"{self}-{version}"

    @property
    def tree(self):
        """The files of the commit."""
        return self.folder / "tree"

    @property
    def python(self):
        return self.folder / "venv" / "bin" / "python"

    @property
    def gapless(self):
        return [str(self.python.with_name("gapless"))]

    def install(self):
        # Also with a cache, so that a clone that passes here would pass on a new machine.
        if subprocess.run(["git", "cat-file", "-e", self.commit], cwd=ROOT, capture_output=True).returncode:
            raise RuntimeError(
                f"the release {self} is installed from git, and {ROOT} does not have that commit: "
                "use a whole clone, or run `git fetch --unshallow`"
            )
        _CACHE.mkdir(parents=True, exist_ok=True)
        with (_CACHE / f"{self}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (self.folder / "complete").exists():
                self._build()
                (self.folder / "complete").touch()
        return self

    def _build(self):
        print(f"installing the release {self}", flush=True)
        shutil.rmtree(self.folder, ignore_errors=True)
        self.tree.mkdir(parents=True)
        files = subprocess.check_output(["git", "archive", self.commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=files, cwd=self.tree, check=True)
        venv.create(self.python.parents[1], symlinks=True)
        # Compiling every module would take longer than all the rest, and most are never imported.
        pip = [sys.executable, "-m", "pip", "--python", self.python, "install", "--quiet", "--no-compile"]
        wanted = ["--constraint", "constraints.txt", f".[{_EXTRAS}]"]
        subprocess.run([*pip, *wanted], cwd=self.tree, env=user_environment(**OWN_CODE), check=True)


# Oldest first. Add a commit when it is released, and never take one away.
RELEASES = [Release("9a102057a84050d361d5f1cfdf7027f0b2b0b642")]

if __name__ == "__main__":
    for release in RELEASES:
        release.install()
