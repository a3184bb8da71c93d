"""TLS under an agreement: a party is known by its public key, and by nothing else in its certificate.

In the handshake each end proves that it holds the private key of its certificate. `ListedKeys` then looks that
key up in the agreement. A certificate is only the envelope in which TLS carries a key.

Python's `ssl` cannot ask for a caller's certificate without verifying its issuer (cpython#90935). So each party
has its certificate signed by one nominal issuer, whose private key is the number 1. Anybody can sign as that
issuer, and its signature admits nobody. No listed key is an issuer, so none can vouch for another, and the cost
of starting does not grow with a trust anchor for each party.
"""

import secrets
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pushpull_net.deploy.certificates import Authority
from topology_server.common.errors import InputError
from topology_server.transport.credentials import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    COMPARE_DIGESTS,
    KEY_FILE,
    SPLIT_AND_AGREEMENT,
    Tls,
)
from topology_server.transport.public_keys import key_text
from topology_server.transport.trust import PeerCertificate, Trust


class ListedKeys(Trust):
    def __init__(self, keys: Mapping[str, str]) -> None:
        self._parties = {key: party for party, key in keys.items()}

    def party_of(self, certificate: PeerCertificate) -> str | None:
        return self._parties.get(_key_in(certificate))

    def wrong_caller(self, certificate: PeerCertificate, claimed: str) -> str:
        key = _key_in(certificate)
        if key in self._parties:
            return (
                f"the key {key} is listed for another party, and cannot act as {claimed}; "
                "give --key the folder of that party's own key"
            )
        return (
            f"the key {key} is not listed in the agreement of the party that was dialled; "
            f"add it to every party's copy and restart them, or {COMPARE_DIGESTS}"
        )

    def wrong_listener(self, certificate: PeerCertificate, dialled: str) -> str:
        return (
            f"its key {_key_in(certificate)} is not the one that the agreement lists for {dialled}; "
            f"check the address, and {COMPARE_DIGESTS}"
        )

    def wrong_issuer(self, *, of_caller: bool) -> str:
        if of_caller:
            return (
                "the caller's certificate was signed by another key, and no key can vouch for another; "
                "a party must hold a listed key itself, and give its folder to --key"
            )
        return f"a certificate comes from another issuer, as when {SPLIT_AND_AGREEMENT}"


def text_of(key: ec.EllipticCurvePublicKey) -> str:
    return key_text(key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint))


def _key_in(certificate: PeerCertificate) -> str:
    """The key as an agreement would list it, or words that no agreement can list."""
    try:
        key = x509.load_der_x509_certificate(certificate.der).public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return "(unreadable)"
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return text_of(key)
    return "(not P-256)"


@cache
def nominal_issuer() -> Authority:
    return Authority("pushpull agreement", ec.derive_private_key(1, ec.SECP256R1()))


def pinned_tls(key: ec.EllipticCurvePrivateKey, keys: Mapping[str, str]) -> Tls:
    """`ssl` reads a key only from a file. That copy is encrypted, by a password that never leaves memory."""
    password = secrets.token_hex(32).encode()
    encryption = serialization.BestAvailableEncryption(password)
    issuer = nominal_issuer()
    files = {
        AUTHORITY_FILE: issuer.certificate,
        CERTIFICATE_FILE: issuer.certify("pushpull party", key.public_key()),
        KEY_FILE: key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption
        ),
    }
    try:
        with tempfile.TemporaryDirectory(prefix="pushpull-") as scratch:
            for name, content in files.items():
                Path(scratch, name).write_bytes(content)
            return Tls.load(Path(scratch), ListedKeys(keys), password)
    except OSError as error:
        raise InputError(
            f"cannot prepare TLS in a temporary folder: {error.strerror}; set TMPDIR to one that can be written"
        ) from None
