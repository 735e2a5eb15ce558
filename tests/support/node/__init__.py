"""The servers that run on Node.js. Their packages are installed if they are missing, and then kept."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

FILES = Path(__file__).parent
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gapless"


def installed_modules():
    assert shutil.which("npm"), "npm is missing: run scripts/install-test-tools"
    digest = hashlib.sha256((FILES / "package-lock.json").read_bytes()).hexdigest()
    folder = _CACHE / f"node-{digest[:12]}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "installed").exists():
            for name in ("package.json", "package-lock.json"):
                shutil.copy(FILES / name, folder)
            quiet = ["--no-audit", "--no-fund", "--no-update-notifier", "--loglevel=error"]
            subprocess.run(["npm", "ci", "--ignore-scripts", *quiet], cwd=folder, check=True)
            (folder / "installed").touch()
    return folder / "node_modules"
