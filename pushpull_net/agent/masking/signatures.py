"""ECDSA signatures by the key with which an agent proves itself in TLS. They keep the server from swapping keys.

A certificate is trusted as it is in a handshake: the run's issuer must have signed it, and `Trust` says whose it is.
"""

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from topology_server.protocol.masks import SignedKey
from topology_server.transport.credentials import Tls, agent_party
from topology_server.transport.trust import PeerCertificate

_ECDSA = ec.ECDSA(hashes.SHA256())
_UNUSABLE = (InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion, ValueError, TypeError)


def signed(tls: Tls, statement: bytes) -> tuple[bytes, bytes]:
    """This agent's certificate, and its signature of the statement."""
    own = tls.identity
    key = serialization.load_pem_private_key(own.key, own.password or None)
    assert isinstance(key, ec.EllipticCurvePrivateKey)
    certificate = x509.load_pem_x509_certificate(own.certificate)
    return certificate.public_bytes(serialization.Encoding.DER), key.sign(statement, _ECDSA)


def is_signed_by(tls: Tls, agent: int, statement: bytes, proof: SignedKey) -> bool:
    """`agent` is a number in the scenario."""
    try:
        certificate = x509.load_der_x509_certificate(proof.certificate)
        certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(tls.identity.authority))
        (name,) = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        key = certificate.public_key()
        if not isinstance(key, ec.EllipticCurvePublicKey):
            return False
        key.verify(proof.signature, statement, _ECDSA)
    except _UNUSABLE:
        return False
    return tls.trust.party_of(PeerCertificate(str(name.value), proof.certificate)) == agent_party(agent)
