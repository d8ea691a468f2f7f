"""HOST[:PORT] as users type it, and the addresses that a name stands for."""

import ipaddress
import re
import socket
from collections.abc import Iterable
from dataclasses import dataclass

from em_shared.errors import InputError

COORDINATOR_PORT = 50050
WORKER_PORT = 50051

_FORM = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[\w.-]+))(?::(?P<port>[0-9]{1,5}))?")


@dataclass(frozen=True)
class Address:
    host: str  # a name or an IP address, without brackets
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @classmethod
    def parse(cls, text: str, default_port: int) -> "Address":
        if _is_ipv6(text):
            return cls(text, default_port)
        form = _FORM.fullmatch(text)
        if form and (form["name"] or _is_ipv6(form["ipv6"])):
            port = int(form["port"] or default_port)
            if 1 <= port <= 65535:
                return cls(form["name"] or form["ipv6"], port)
        raise InputError(
            f"{text!r} is not an address. Write HOST, HOST:PORT or [IPV6]:PORT, "
            "with a port from 1 to 65535."
        )

    def resolve(self) -> list["Address"]:
        """Every IP address of the host, as of now. Raises OSError if there is none."""
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except UnicodeError:
            raise OSError(0, "not a valid host name") from None
        return list(dict.fromkeys(_address_of(entry[4]) for entry in found))


def split_commas(texts: Iterable[str]) -> list[str]:
    """The entries of an option that may be repeated, or hold a list."""
    return [entry.strip() for text in texts for entry in text.split(",") if entry.strip()]


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True


def _address_of(socket_address: tuple[object, ...]) -> Address:
    host, port, *rest = socket_address
    # A link-local IPv6 address means nothing without its interface.
    scope = f"%{rest[-1]}" if rest and rest[-1] else ""
    return Address(f"{host}{scope}", int(str(port)))
