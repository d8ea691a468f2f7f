"""The token and the TLS files. A local fit imports this module, so it does not import gRPC."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from em_shared.errors import InputError
from em_shared.messages import Message, Setting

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
            raise InputError(
                Message("{tls_cert} and {tls_key} go together. Give both, or neither.")
            )
        if self.token is not None and not _TOKEN_FORM.fullmatch(self.token):
            text = (
                "The token must be 1 to 4096 printable ASCII characters without spaces. Correct "
                "{token_file} or {}; `openssl rand -hex 32` makes a good one."
            )
            raise InputError(Message(text, TOKEN_VARIABLE))

    @classmethod
    def load(
        cls,
        token_file: FileName | None = None,
        tls_cert: FileName | None = None,
        tls_key: FileName | None = None,
        tls_ca: FileName | None = None,
    ) -> "Credentials":
        """Read and check the files. Without `token_file`, the token is that of EM_TOKEN, if set."""
        stored = _read(Setting.TOKEN_FILE, token_file)
        token = os.environ.get(TOKEN_VARIABLE) if stored is None else stored.decode("latin-1")
        credentials = cls(
            None if token is None else token.strip(),
            _read(Setting.TLS_CERT, tls_cert),
            _read(Setting.TLS_KEY, tls_key),
            read_authority(Setting.TLS_CA, tls_ca),
        )
        if tls_cert is not None:
            _check_pair(tls_cert, tls_key)
        return credentials

    def check_for_server(self) -> None:
        if self.authority is not None and self.certificate is None:
            text = (
                "{tls_ca} makes a server check its callers' certificates, which needs TLS. "
                "Add {tls_cert} and {tls_key}, or leave {tls_ca} out."
            )
            raise InputError(Message(text))

    def check_for_client(self) -> None:
        if self.certificate is not None and self.authority is None:
            text = (
                "{tls_cert} identifies this caller, but nothing identifies the servers. "
                "Add {tls_ca} with the authority that signed their certificates."
            )
            raise InputError(Message(text))


def _read(setting: Setting, name: FileName | None) -> bytes | None:
    try:
        return None if name is None else Path(name).read_bytes()
    except OSError as error:
        # The name is left out, in case the secret itself was typed in its place.
        text = "Cannot read the file given to {}: {}. Check its path and permissions."
        raise InputError(Message(text, setting, error.strerror)) from None


def read_authority(setting: Setting, name: FileName | None) -> bytes | None:
    """gRPC reports a bad file only as a failure to bind or to connect, so it is tried here."""
    if name is None:
        return None
    import ssl

    content = _read(setting, name)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(name)
    except ssl.SSLError:
        text = "{} {} holds no certificate. Give one in PEM format."
        raise InputError(Message(text, setting, name)) from None
    return content


def _check_pair(cert: FileName, key: FileName | None) -> None:
    import ssl

    def refuse_passphrase() -> NoReturn:
        raise InputError(
            Message("{tls_key} {} is encrypted. Give a key without a passphrase.", key)
        )

    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(cert, key, refuse_passphrase)
    except ssl.SSLError:
        text = (
            "{tls_cert} {} and {tls_key} {} are not a certificate and its key. "
            "Give a matching pair in PEM format."
        )
        raise InputError(Message(text, cert, key)) from None
