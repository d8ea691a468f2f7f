"""Hosts made of network namespaces, on a bridge that leads nowhere else."""

import os
import secrets
import shutil
import subprocess

from tests.support.tools import require

# `ip netns exec` gives each command a mount namespace too, so these mounts are its alone.
_WITH_HOSTS = 'mount --bind "$0" /etc/hosts && exec "$@"'
_READ_ONLY = 'mount --bind "$0" "$0" && mount -o remount,bind,ro / && exec "$@"'


class Network:
    def __init__(self, folder):
        require(
            all(map(shutil.which, ("ip", "nft", "mount"))) and os.geteuid() == 0,
            "needs root on Linux, with iproute2 and nftables",
        )
        self._prefix, self._addresses = f"em-{secrets.token_hex(3)}", {}
        self._hosts_file = folder / "hosts"
        self._hosts_file.write_text("127.0.0.1 localhost\n")
        made = subprocess.run(["ip", "netns", "add", self._prefix], capture_output=True, text=True)
        require(made.returncode == 0, f"cannot make a network namespace: {made.stderr}")

    def __enter__(self):
        _ip(self._prefix, "link add name lan up type bridge")
        return self

    def __exit__(self, *_):
        for namespace in [*map(self._namespace, self._addresses), self._prefix]:
            subprocess.run(["ip", "netns", "delete", namespace], check=True)

    def add(self, host):
        namespace, number = self._namespace(host), len(self._addresses) + 1
        subprocess.run(["ip", "netns", "add", namespace], check=True)
        self._addresses[host] = address = f"10.77.0.{number}"
        _ip(
            self._prefix,
            f"link add name port{number} type veth peer name eth0 netns {namespace}",
            f"link set port{number} master lan up",
        )
        _ip(namespace, f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up")
        self.publish(host, host)
        return address

    def publish(self, name, host):
        """From now on the name stands for this host too."""
        with self._hosts_file.open("a") as file:
            file.write(f"{self._addresses[host]} {name}\n")

    def on(self, host, writable=None):
        """What to put before a command. With `writable`, the rest of the root is read-only."""
        prefix = ["ip", "netns", "exec", self._namespace(host), "sh", "-c", _WITH_HOSTS]
        # Without this setting, a name in a hosts file may give only its first address.
        prefix += [self._hosts_file, "env", "RESOLV_MULTI=on"]
        return prefix if writable is None else [*prefix, "sh", "-c", _READ_ONLY, writable]

    def partition(self, host):
        """Drop every packet to and from the host, without a word to either side."""
        chains = (
            f"chain {hook} {{ type filter hook {hook} priority 0; policy drop; }}"
            for hook in ("input", "output")
        )
        script = "\n".join(["table inet partition {", *chains, "}"])
        subprocess.run([*self.on(host), "nft", "-f", "-"], input=script, text=True, check=True)

    def _namespace(self, host):
        return f"{self._prefix}-{host}"


def _ip(namespace, *commands):
    script = "\n".join(commands) + "\n"
    subprocess.run(["ip", "-n", namespace, "-batch", "-"], input=script, text=True, check=True)
