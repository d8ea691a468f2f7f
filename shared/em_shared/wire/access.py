"""Who may call a server: by address, and by token."""

import hashlib
import hmac
import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote

import grpc

from em_shared.errors import InputError
from em_shared.messages import Message
from em_shared.wire.addresses import split_commas
from em_shared.wire.credentials import Credentials

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address

TOKEN_HEADER = "authorization"

# Spelt out, because `ipaddress.is_private` also holds for reserved and documentation ranges.
PRIVATE_RANGES = tuple(
    map(
        ipaddress.ip_network,
        ("127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "::1/128", "fc00::/7"),
    )
)


class RefusedError(Exception):
    """Ends a call with this status. The message goes to the caller."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def token_header(token: str) -> str:
    return f"Bearer {token}"


@dataclass(frozen=True)
class Access:
    credentials: Credentials
    ranges: tuple[Network, ...] | None  # None accepts every address

    @classmethod
    def of(cls, credentials: Credentials, allow: Sequence[str] = ()) -> "Access":
        """The rules that a server's options ask for."""
        credentials.check_for_server()
        if allow:
            return cls(credentials, _parse_ranges(allow))
        # TLS alone says who the server is, and nothing about the caller.
        knows_callers = credentials.token is not None or credentials.authority is not None
        return cls(credentials, None if knows_callers else PRIVATE_RANGES)

    def describe(self) -> str:
        ranges = "any address" if self.ranges is None else ", ".join(map(str, self.ranges))
        proofs = [
            name
            for name, given in (
                ("the token", self.credentials.token),
                ("a client certificate", self.credentials.authority),
            )
            if given is not None
        ]
        proof = " and ".join(proofs) or "no credentials"
        transport = "in plain text" if self.credentials.certificate is None else "over TLS"
        return f"Accepting callers from {ranges}, with {proof}, {transport}."

    def check(self, peer: str, header: str | None) -> None:
        """Raise RefusedError unless this peer, as gRPC names it, may call with this token."""
        if self.ranges is not None:
            address = peer_address(peer)
            if address is None or not any(address in network for network in self.ranges):
                text = (
                    "The server does not accept callers from {}. Start it with {allow} CIDR for "
                    "that address, or without {allow} and with a token ({token_file} or EM_TOKEN) "
                    "that the caller has too."
                )
                code = grpc.StatusCode.PERMISSION_DENIED
                raise RefusedError(code, Message(text, address or peer))
        token = self.credentials.token
        if token is not None and not _same_secret(header or "", token_header(token)):
            text = "The token is {}. Give the server's token with {token_file} or EM_TOKEN."
            fault = "missing" if header is None else "wrong"
            raise RefusedError(grpc.StatusCode.UNAUTHENTICATED, Message(text, fault))


@lru_cache(maxsize=1024)
def peer_address(peer: str) -> IpAddress | None:
    """The address in `ipv4:127.0.0.1:4000` or `ipv6:%5B::1%5D:4000`; None for anything else."""
    host = unquote(peer).partition(":")[2].rpartition(":")[0].strip("[]")
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def _same_secret(given: str, expected: str) -> bool:
    # Digests have one length, so the time does not even tell the length of the token.
    first, second = (hashlib.sha256(text.encode()).digest() for text in (given, expected))
    return hmac.compare_digest(first, second)


def _parse_ranges(allow: Sequence[str]) -> tuple[Network, ...]:
    try:
        return tuple(ipaddress.ip_network(each) for each in split_commas(allow) or [""])
    except ValueError as error:
        text = "{allow}: {}. Write a range such as 10.1.0.0/16."
        raise InputError(Message(text, error)) from None
