"""Two hosts and a small disk, inside network and mount namespaces of this process's own."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress

from tests.support.stores import start_process
from tests.support.waiting import wait_until

NEAR, FAR = "10.77.0.1", "10.77.0.2"
# A second address of the near host, for servers that choose some of their ports themselves.
SOURCES = "10.77.0.3"
_INSIDE = "CHAOS_IS_ISOLATED"


def isolate():
    """Run this program again, with a network that has no way out."""
    if os.environ.get(_INSIDE):
        return
    if missing := [tool for tool in ("unshare", "nsenter", "ip", "nft") if not shutil.which(tool)]:
        sys.exit(f"{', '.join(missing)} not found: install util-linux, iproute2 and nftables")
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    os.execvpe("unshare", ["unshare", "--net", "--mount", *as_root, *sys.orig_argv], os.environ | {_INSIDE: "1"})


def _run(*command, **options):
    subprocess.run(command, check=True, text=True, **options)


class Hosts:
    """This process is on the near host. `on_far` goes before a command that is to run on the other."""

    def __init__(self):
        self._holder = start_process(["unshare", "--net", "sleep", "infinity"])
        namespace = f"/proc/{self._holder.pid}/ns/net"
        wait_until(lambda: os.readlink(namespace) != os.readlink("/proc/self/ns/net"), "the far host")
        self.on_far = ["nsenter", f"--net={namespace}"]
        _run("ip", "link", "add", "near", "type", "veth", "peer", "name", "far", "netns", str(self._holder.pid))
        for wrapper, link, address in (([], "near", NEAR), (self.on_far, "far", FAR)):
            script = f"link set lo up\naddress add {address}/24 dev {link}\nlink set {link} up\n"
            _run(*wrapper, "ip", "-batch", "-", input=script)
        _run("ip", "address", "add", f"{SOURCES}/24", "dev", "near")

    @contextmanager
    def partitioned(self, open_ports=(), open_address="0.0.0.0"):
        """Drop all that passes between the hosts, but for these ports and this address of the near one."""
        ports = "{" + ", ".join(map(str, [1, *open_ports])) + "}"
        rules = f"""table ip partition {{
            chain incoming {{
                type filter hook prerouting priority 0; iif near ip daddr != {open_address} th dport != {ports} drop;
            }}
        }}
        table ip partition {{
            chain outgoing {{
                type filter hook postrouting priority 0; oif near ip saddr != {open_address} th sport != {ports} drop;
            }}
        }}"""
        _run("nft", "-f", "-", input=rules)
        try:
            yield
        finally:
            _run("nft", "delete", "table", "ip", "partition")

    def close(self):
        self._holder.kill()


class Disk:
    def __init__(self, folder, size="3g"):
        self.folder, self._size = folder, size
        folder.mkdir()
        _run("mount", "-t", "tmpfs", "-o", f"size={size}", "none", folder)

    @contextmanager
    def full(self):
        used = shutil.disk_usage(self.folder).used
        _run("mount", "-o", f"remount,size={used + 2**24}", self.folder)
        with (self.folder / "filler").open("wb", buffering=0) as filler, suppress(OSError):
            while filler.write(bytes(4096)):
                pass
        try:
            yield
        finally:
            _run("mount", "-o", f"remount,size={self._size}", self.folder)
            (self.folder / "filler").unlink()

    def close(self):
        _run("umount", "--lazy", self.folder)
