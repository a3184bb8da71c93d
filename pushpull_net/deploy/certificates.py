"""A certificate authority, and the certificates that it signs."""

import secrets
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from topology_server.transport.credentials import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE

# Valid on any clock, even that of a device which starts in 1970. The end is RFC 5280's "no expiry".
_NOT_BEFORE = datetime(1969, 12, 30, tzinfo=UTC)
_NOT_AFTER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_PEM = serialization.Encoding.PEM


class Authority:
    """By default a split's own, whose key is never stored, so that nobody can add a party later."""

    def __init__(self, name: str = "", key: ec.EllipticCurvePrivateKey | None = None) -> None:
        self._key = key or ec.generate_private_key(ec.SECP256R1())
        self._name = _name(name or f"pushpull split {secrets.token_hex(8)}")
        signs_certificates = x509.KeyUsage(False, False, False, False, False, True, False, False, False)
        draft = (
            self._draft(self._name, self._key.public_key())
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(signs_certificates, critical=True)
        )
        self.certificate = draft.sign(self._key, hashes.SHA256()).public_bytes(_PEM)

    def issue(self, party: str) -> dict[str, bytes]:
        """The party's three files, by name."""
        key = ec.generate_private_key(ec.SECP256R1())
        return {
            AUTHORITY_FILE: self.certificate,
            CERTIFICATE_FILE: self.certify(party, key.public_key()),
            KEY_FILE: plain_pem(key),
        }

    def certify(self, name: str, key: ec.EllipticCurvePublicKey) -> bytes:
        both_ends = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
        draft = (
            self._draft(_name(name), key)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(both_ends, critical=False)
        )
        return draft.sign(self._key, hashes.SHA256()).public_bytes(_PEM)

    def _draft(self, subject: x509.Name, key: ec.EllipticCurvePublicKey) -> x509.CertificateBuilder:
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            x509.CertificateBuilder(self._name, subject, key, x509.random_serial_number())
            .not_valid_before(_NOT_BEFORE)
            .not_valid_after(_NOT_AFTER)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
            .add_extension(issuer, critical=False)
        )


def plain_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])
