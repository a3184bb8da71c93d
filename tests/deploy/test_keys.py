"""Key folders, and public keys as text."""

import errno
import os
import stat
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from pushpull_net.cli import pushpull
from pushpull_net.deploy.certificates import plain_pem
from pushpull_net.deploy.keys import listed_credentials, make_key, public_key, read_key
from tests.support.network import split_paper
from topology_server.common.errors import InputError
from topology_server.transport.credentials import Tls
from topology_server.transport.public_keys import canonical_key

# The private key 1 has the curve's generator as its public key.
GENERATOR = "pp1_anvrpups4eweer7yxttoky5eidzhoa35qew6wm5a6sqtsroytdbjmjeyu6ca"


@pytest.fixture
def folder(tmp_path):
    make_key(tmp_path / "key")
    return tmp_path / "key"


def secret_lines(folder):
    return (folder / "private.key").read_text().splitlines()[2:-1]


def error_of(function, *args):
    with pytest.raises(InputError) as caught:
        function(*args)
    return str(caught.value)


def test_keygen_prints_one_line_and_the_same_again(tmp_path):
    folder = tmp_path / "new" / "my key"
    first = CliRunner().invoke(pushpull, ["keygen", str(folder)])
    stored = (folder / "private.key").read_bytes()
    second = CliRunner().invoke(pushpull, ["keygen", str(folder)])
    assert (first.exit_code, second.exit_code) == (0, 0)
    assert first.stdout == second.stdout == canonical_key(public_key(folder)) + "\n"
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"private.key": stored}
    assert make_key(tmp_path / "another") != public_key(folder)
    if os.name == "posix":
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert stat.S_IMODE((folder / "private.key").stat().st_mode) == 0o600


def test_the_text_of_a_key_never_changes(tmp_path):
    (tmp_path / "private.key").write_bytes(plain_pem(ec.derive_private_key(1, ec.SECP256R1())))
    assert public_key(tmp_path) == GENERATOR


def test_several_at_once_agree_on_one_key(tmp_path, monkeypatch):
    all_have_written = threading.Barrier(4, timeout=90)
    monkeypatch.setattr(os, "fsync", lambda _: all_have_written.wait())
    with ThreadPoolExecutor(4) as pool:
        keys = set(pool.map(make_key, [tmp_path / "key"] * 4))
    assert keys == {public_key(tmp_path / "key")}
    assert os.listdir(tmp_path / "key") == ["private.key"]


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_one_that_is_cut_short_leaves_no_key(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing(errno.ENOSPC))
        assert "cannot write a key there: No space" in error_of(make_key, tmp_path)
    assert os.listdir(tmp_path) == []
    assert make_key(tmp_path) == public_key(tmp_path)


def test_a_file_system_without_links_will_do(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    assert make_key(tmp_path) == public_key(tmp_path)
    assert os.listdir(tmp_path) == ["private.key"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_read_only_copy_from_windows_is_the_same_key(folder, encoding):
    key = public_key(folder)
    path = folder / "private.key"
    path.write_bytes(path.read_text().replace("\n", " \r\n").encode(encoding))
    path.chmod(0o400)
    folder.chmod(0o500)
    changed = folder.stat().st_mtime_ns
    assert make_key(folder) == key
    assert listed_credentials(folder, {"server": key}, {"agents": "0"}).tls is not None
    assert folder.stat().st_mtime_ns == changed


def test_a_key_that_cannot_be_used_is_named_and_kept(folder):
    path = folder / "private.key"
    whole = path.read_bytes()
    secrets = secret_lines(folder)
    encrypted = read_key(folder).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(b"word"),
    )
    for content, words in [
        (b"", "is damaged"),
        (whole[:-60], "is damaged"),
        (whole.replace(secrets[1].encode(), b""), "is damaged"),
        (bytes(range(256)), "is damaged"),
        (GENERATOR.encode(), "is no private key"),
        (encrypted, "is encrypted"),
        (plain_pem(ec.generate_private_key(ec.SECP384R1())), "not a P-256 key"),
        (plain_pem(ed25519.Ed25519PrivateKey.generate()), "not a P-256 key"),
        (whole.replace(b"format 1", b"format 2"), "format version 2, and this release reads up to 1"),
    ]:
        path.write_bytes(content)
        for function in (make_key, public_key):
            message = error_of(function, folder)
            assert str(path) in message and words in message
            assert not any(line in message for line in secrets)
        assert path.read_bytes() == content


def test_what_is_no_key_folder_is_named(folder, tmp_path):
    split = split_paper(tmp_path / "split")
    for given, words in [
        (split, "a folder of a split"),
        (split / "a1", "a folder of a split"),
        (folder / "private.key", "is a file"),
        ((folder / "private.key").read_text(), "a private key was given"),
        ("".join(secret_lines(folder)), "a private key was given"),
    ]:
        for function in (make_key, public_key):
            message = error_of(function, given)
            assert words in message and secret_lines(folder)[1] not in message
    assert "no such folder" in error_of(public_key, tmp_path / "absent")
    assert "has no private.key" in error_of(public_key, tmp_path)
    assert "is a public key" in error_of(public_key, GENERATOR)
    assert make_key(tmp_path / "PRIVATE KEYS")


def test_the_copy_that_tls_reads_is_encrypted_and_removed(folder, tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert "set TMPDIR" in error_of(listed_credentials, folder, {}, {})
    scratch.mkdir()
    copies = []
    load = Tls.load

    def spy(place, *rest):
        copies.append((place / "private.key").read_text())
        return load(place, *rest)

    monkeypatch.setattr(Tls, "load", spy)
    listed_credentials(folder, {}, {})
    assert copies[0].startswith("-----BEGIN ENCRYPTED PRIVATE KEY")
    assert os.listdir(scratch) == []


def test_case_and_white_space_do_not_matter():
    for text in (GENERATOR.upper(), f"\ufeff {GENERATOR}\r\n", f"{GENERATOR[:30]}\n  {GENERATOR[30:]}"):
        assert canonical_key(text) == GENERATOR


def test_every_slip_of_one_character_is_caught():
    for place in range(len("pp1_"), len(GENERATOR)):
        before = GENERATOR[:place]
        after = GENERATOR[place + 1 :]
        assert "cut short" in error_of(canonical_key, before)
        assert "cut short" in error_of(canonical_key, before + after)
        assert "too long" in error_of(canonical_key, before + "a" + GENERATOR[place:])
        for typed in set("abcdefghijklmnopqrstuvwxyz0123456789=é") - {GENERATOR[place]}:
            assert "mistyped" in error_of(canonical_key, before + typed + after)


def test_other_text_is_named_and_never_repeated(folder):
    secrets = secret_lines(folder)
    for text, words in [
        ((folder / "private.key").read_text(), "this is a private key"),
        ("".join(secrets), "this is a private key"),
        (secrets[1], "not a public key"),
        ("...", "not a public key"),
        ("", "not a public key"),
        (GENERATOR.replace("pp1", "pp2"), "format version 2"),
    ]:
        message = error_of(canonical_key, text)
        assert words in message
        assert not any(line.lower() in message.lower() for line in secrets)
