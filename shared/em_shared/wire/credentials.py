"""The token and the TLS files. A local fit imports this module, so it does not import gRPC."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from em_shared.errors import InputError

TOKEN_VARIABLE = "EM_TOKEN"
# The token travels in an HTTP/2 header, which holds printable ASCII and is limited in size.
_TOKEN_FORM = re.compile(r"[!-~]{1,4096}")

FileName = str | os.PathLike[str]


@dataclass(frozen=True)
class Credentials:
    token: str | None = field(default=None, repr=False)
    certificate: bytes | None = field(default=None, repr=False)  # PEM chain of this process
    key: bytes | None = field(default=None, repr=False)  # PEM key of that certificate
    authority: bytes | None = field(default=None, repr=False)  # PEM roots that sign the other side

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise InputError("--tls-cert and --tls-key go together. Give both, or neither.")
        if self.token is not None and not _TOKEN_FORM.fullmatch(self.token):
            raise InputError(
                "The token must be 1 to 4096 printable ASCII characters without spaces. Correct "
                f"--token-file or {TOKEN_VARIABLE}; `openssl rand -hex 32` makes a good one."
            )

    @classmethod
    def load(
        cls,
        token_file: FileName | None = None,
        tls_cert: FileName | None = None,
        tls_key: FileName | None = None,
        tls_ca: FileName | None = None,
    ) -> "Credentials":
        """Read and check the files. Without `token_file`, the token is that of EM_TOKEN, if set."""
        stored = _read("--token-file", token_file)
        token = os.environ.get(TOKEN_VARIABLE) if stored is None else stored.decode("latin-1")
        credentials = cls(
            None if token is None else token.strip(),
            _read("--tls-cert", tls_cert),
            _read("--tls-key", tls_key),
            read_authority("--tls-ca", tls_ca),
        )
        if tls_cert is not None:
            _check_pair(tls_cert, tls_key)
        return credentials

    def check_for_server(self) -> None:
        if self.authority is not None and self.certificate is None:
            raise InputError(
                "--tls-ca makes a server check its callers' certificates, which needs TLS. "
                "Add --tls-cert and --tls-key, or leave --tls-ca out."
            )

    def check_for_client(self) -> None:
        if self.certificate is not None and self.authority is None:
            raise InputError(
                "--tls-cert identifies this caller, but nothing identifies the servers. "
                "Add --tls-ca with the authority that signed their certificates."
            )


def _read(option: str, name: FileName | None) -> bytes | None:
    try:
        return None if name is None else Path(name).read_bytes()
    except OSError as error:
        # The name is left out, in case the secret itself was typed in its place.
        raise InputError(
            f"Cannot read the file given to {option}: {error.strerror}. "
            "Check its path and permissions."
        ) from None


def read_authority(option: str, name: FileName | None) -> bytes | None:
    """gRPC reports a bad file only as a failure to bind or to connect, so it is tried here."""
    if name is None:
        return None
    import ssl

    content = _read(option, name)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(name)
    except ssl.SSLError:
        raise InputError(f"{option} {name} holds no certificate. Give one in PEM format.") from None
    return content


def _check_pair(cert: FileName, key: FileName | None) -> None:
    import ssl

    def refuse_passphrase() -> NoReturn:
        raise InputError(f"--tls-key {key} is encrypted. Give a key without a passphrase.")

    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(cert, key, refuse_passphrase)
    except ssl.SSLError:
        raise InputError(
            f"--tls-cert {cert} and --tls-key {key} are not a certificate and its key. "
            "Give a matching pair in PEM format."
        ) from None
