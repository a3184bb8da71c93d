"""An owner's key folder, and the credentials that it gives under an agreement."""

import codecs
import os
import re
import secrets
from collections.abc import Mapping
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pushpull_net.deploy.certificates import plain_pem
from pushpull_net.deploy.party import PARTY_FILE
from pushpull_net.deploy.pinning import pinned_tls, text_of
from topology_server.common.errors import InputError
from topology_server.transport.credentials import ADMIN, KEY_FILE, SERVER, Credentials
from topology_server.transport.public_keys import KEY_PREFIX, is_private_key

KEY_FORMAT = 1
# PEM allows text before a key. A key that lacks this line, such as one from `openssl`, is of format 1.
_HEADING = f"pushpull private key, format {KEY_FORMAT}. Never send this file to anybody.\n"
_FORMAT_IN_HEADING = re.compile(r"pushpull private key, format ([0-9]{1,6})")
_MOST_BYTES = 2**16  # A key takes about 300.


def make_key(folder: str | os.PathLike[str]) -> str:
    """Makes a private key in the folder unless it has one, and returns the public key."""
    folder = Path(folder)
    try:
        _check_folder(folder)
        if not os.path.lexists(folder / KEY_FILE):
            key = ec.generate_private_key(ec.SECP256R1())
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _write_once(folder / KEY_FILE, _HEADING.encode() + plain_pem(key))
    except OSError as error:
        raise InputError(f"{folder}: cannot write a key there: {error.strerror}") from None
    return public_key(folder)


def public_key(folder: str | os.PathLike[str]) -> str:
    return text_of(read_key(Path(folder)).public_key())


def listed_credentials(
    folder: str | os.PathLike[str],
    keys: Mapping[str, str],
    digests: Mapping[str, str],
    insecure: bool = False,
) -> Credentials:
    """`keys` has each party's public key, and `digests` a digest of each section of the agreement."""
    tls = None if insecure else pinned_tls(read_key(Path(folder)), keys)
    return Credentials(tls=tls, digests=dict(digests), has_admin=ADMIN in keys)


def read_key(folder: Path) -> ec.EllipticCurvePrivateKey:
    path = folder / KEY_FILE
    try:
        _check_folder(folder)
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES)
    except FileNotFoundError:
        remedy = "give the folder in which `pushpull keygen DIR` made your key"
        raise InputError(f"{_why_no_key(folder)}; {remedy}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the key: {error.strerror}") from None
    return _parse_key(content, path)


def _why_no_key(folder: Path) -> str:
    if folder.is_dir():
        return f"{folder} has no {KEY_FILE}"
    if str(folder).startswith(KEY_PREFIX):
        return f"{folder} is a public key"
    return f"{folder}: no such folder"


def _check_folder(folder: Path) -> None:
    if is_private_key(str(folder)):
        raise InputError("a private key was given in place of its folder; give the folder's path")
    if folder.is_file():
        raise InputError(f"{folder} is a file; give a key's folder, which holds {KEY_FILE}")
    if (folder / PARTY_FILE).exists() or (folder / SERVER / PARTY_FILE).exists():
        raise InputError(
            f"{folder} is a folder of a split, whose maker has seen every key; "
            "make a key of your own in another folder, with `pushpull keygen DIR`"
        )


def _parse_key(content: bytes, path: Path) -> ec.EllipticCurvePrivateKey:
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    heading = _FORMAT_IN_HEADING.search(text)
    if heading and int(heading[1]) > KEY_FORMAT:
        raise InputError(
            f"{path} has format version {heading[1]}, and this release reads up to {KEY_FORMAT}; "
            "upgrade pushpull-net"
        )
    remedy = "or make a new key in another folder and list that in the agreement"
    pem = "".join(f"{line.strip()}\n" for line in text.splitlines() if line.strip())
    if "ENCRYPTED" in pem:
        raise InputError(f"{path} is encrypted with a password; decrypt it with `openssl pkey`, {remedy}")
    try:
        key = serialization.load_pem_private_key(pem.encode(), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{path} is damaged, or is no private key; restore your copy, {remedy}") from None
    if not isinstance(key, ec.EllipticCurvePrivateKey) or not isinstance(key.curve, ec.SECP256R1):
        raise InputError(f"{path} is not a P-256 key; make one in another folder, with `pushpull keygen DIR`")
    return key


def _write_once(path: Path, content: bytes) -> None:
    """The file appears whole or not at all. Of two writers the first wins, since a link replaces nothing."""
    draft = path.with_name(f".{secrets.token_hex(8)}.{path.name}")
    try:
        _create(draft, content)
        try:
            os.link(draft, path)
        except OSError:
            # Either another writer has won, or the file system has no links, as on a FAT drive.
            _create(path, content)
    except FileExistsError:
        pass
    finally:
        draft.unlink(missing_ok=True)


def _create(path: Path, content: bytes) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
