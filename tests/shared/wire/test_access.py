"""The rules as pure functions: no test here opens a socket."""

import subprocess
import sys

import grpc
import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from em_shared.errors import InputError
from em_shared.wire.access import Access, RefusedError
from em_shared.wire.addresses import Address
from em_shared.wire.credentials import Credentials

PUBLIC = "ipv4:203.0.113.9:4000"
TLS = Credentials(certificate=b"c", key=b"k")


def refusal(access, peer, header=None):
    try:
        access.check(peer, header)
    except RefusedError as error:
        return error
    return None


@pytest.mark.parametrize(
    ("peer", "accepted"),
    [
        ("ipv4:127.0.0.9:1", True),
        ("ipv4:10.200.0.1:1", True),
        ("ipv4:172.31.255.255:1", True),
        ("ipv4:192.168.1.1:1", True),
        ("ipv6:%5B::1%5D:1", True),
        ("ipv6:[fd00::5]:1", True),
        ("ipv6:%5B::ffff:10.0.0.1%5D:1", True),
        ("ipv4:172.32.0.1:1", False),
        (PUBLIC, False),
        ("ipv6:%5B::ffff:203.0.113.9%5D:1", False),
        ("ipv6:%5B2001:db8::1%5D:1", False),
        ("unknown", False),
    ],
)
@pytest.mark.parametrize("credentials", [Credentials(), TLS], ids=["plain", "tls"])
def test_without_proof_only_private_callers_get_in(credentials, peer, accepted):
    assert (refusal(Access.of(credentials), peer) is None) == accepted


def test_allow_replaces_the_private_ranges():
    access = Access.of(Credentials(), ["203.0.113.0/24, 2001:db8::/32", "10.0.0.1"])
    assert refusal(access, PUBLIC) is None
    assert refusal(access, "ipv4:10.0.0.1:1") is None
    error = refusal(access, "ipv4:127.0.0.1:1")
    assert error.code is grpc.StatusCode.PERMISSION_DENIED
    assert "127.0.0.1" in str(error)
    assert "--allow" in str(error)


@pytest.mark.parametrize("text", ["10.0.0.1/8", "lan", "10.0.0.0/33", "", ","])
def test_a_bad_range_is_an_error(text):
    with pytest.raises(InputError, match="--allow"):
        Access.of(Credentials(), [text])


def test_a_token_opens_every_address_unless_allow_is_given():
    credentials = Credentials("secret")
    assert refusal(Access.of(credentials), PUBLIC, "Bearer secret") is None
    assert refusal(Access.of(credentials, ["10.0.0.0/8"]), PUBLIC, "Bearer secret")
    for header in None, "", "secret", "Bearer secre", "Bearer secrets", "Bearer é":
        error = refusal(Access.of(credentials), "ipv4:127.0.0.1:1", header)
        assert error.code is grpc.StatusCode.UNAUTHENTICATED


def test_the_token_comes_from_the_file_or_else_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("EM_TOKEN", "from-variable")
    (tmp_path / "token").write_text("from-file\n")
    assert Credentials.load().token == "from-variable"
    assert Credentials.load(tmp_path / "token").token == "from-file"
    assert "from-" not in repr(Access.of(Credentials.load()))
    monkeypatch.delenv("EM_TOKEN")
    assert Credentials.load() == Credentials()


@pytest.mark.parametrize("token", ["", " \n", "two words", "é", "x" * 5000])
def test_an_unusable_token_is_an_error_and_not_an_open_door(token, monkeypatch):
    monkeypatch.setenv("EM_TOKEN", token)
    with pytest.raises(InputError, match="token must be"):
        Credentials.load()


def test_a_token_typed_in_place_of_its_file_is_not_repeated():
    with pytest.raises(InputError, match="--token-file") as caught:
        Credentials.load("hunter2")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"tls_cert": "cert"}, "go together"),
        ({"tls_key": "key"}, "go together"),
        ({"tls_cert": "cert", "tls_key": "other"}, "matching pair"),
        ({"tls_cert": "cert", "tls_key": "locked"}, "encrypted"),
        ({"tls_cert": "cert", "tls_key": "absent"}, "--tls-key"),
        ({"tls_ca": "key"}, "no certificate"),
    ],
)
def test_bad_tls_files_are_an_error(files, words, tmp_path):
    authority = trustme.CA()
    leaf = authority.issue_cert("localhost")
    leaf.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    leaf.private_key_pem.write_to_path(tmp_path / "key")
    authority.private_key_pem.write_to_path(tmp_path / "other")
    locked = serialization.load_pem_private_key(leaf.private_key_pem.bytes(), None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(b"passphrase"),
    )
    (tmp_path / "locked").write_bytes(locked)
    with pytest.raises(InputError, match=words):
        Credentials.load(**{option: tmp_path / name for option, name in files.items()})


def test_half_a_configuration_never_means_plain_text():
    with pytest.raises(InputError, match="--tls-cert"):
        Access.of(Credentials(authority=b"a"))
    with pytest.raises(InputError, match="--tls-ca"):
        TLS.check_for_client()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("host1", "host1:50051"),
        ("a.b-c_d:7", "a.b-c_d:7"),
        ("::1", "[::1]:50051"),
        ("[::1]", "[::1]:50051"),
        ("[fd00::2]:9", "[fd00::2]:9"),
    ],
)
def test_addresses_parse(text, expected):
    assert str(Address.parse(text, 50051)) == expected


@pytest.mark.parametrize("text", ["a:", "a:0", "a:65536", "a:b", ":1", "http://a", "[a]:1", "a b"])
def test_bad_addresses_are_named(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Address.parse(text, 50051)


@pytest.mark.parametrize(
    ("modules", "unwanted"),
    [
        ("em_coordinator.cli.workers, em_shared.wire.credentials", {"grpc", "numba"}),
        ("em_coordinator.executors.cluster", {"numba"}),
        ("em_worker.main, em_worker.service", {"em_coordinator", "pyarrow", "sklearn", "numba"}),
    ],
)
def test_imports_stay_light(modules, unwanted):
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not unwanted & set(loaded)
