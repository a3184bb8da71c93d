"""Which party is at the other end of a TLS connection."""

from abc import ABC, abstractmethod
from typing import NamedTuple


class PeerCertificate(NamedTuple):
    """The other end's own certificate. The handshake has proved that it holds the private key."""

    common_name: str
    der: bytes


class Trust(ABC):
    """A split trusts its authority, and an agreement the keys that it lists."""

    @abstractmethod
    def party_of(self, certificate: PeerCertificate) -> str | None:
        """None if it is nobody's in this run."""

    @abstractmethod
    def wrong_caller(self, certificate: PeerCertificate, claimed: str) -> str:
        """Why a caller is refused that is not the party that it claims to be."""

    @abstractmethod
    def wrong_listener(self, certificate: PeerCertificate, dialled: str) -> str:
        """Why a caller hangs up on a listener that is not the party that it dialled."""

    @abstractmethod
    def wrong_issuer(self, *, of_caller: bool) -> str:
        """Why the handshake failed, when the caller's certificate or the listener's could not be verified."""


class SplitTrust(Trust):
    """TLS has verified that the split's authority signed the certificate, so the name in it is true."""

    def party_of(self, certificate: PeerCertificate) -> str:
        return certificate.common_name

    def wrong_caller(self, certificate: PeerCertificate, claimed: str) -> str:
        return f"the certificate was issued to {certificate.common_name}, and cannot act as {claimed}"

    def wrong_listener(self, certificate: PeerCertificate, dialled: str) -> str:
        return f"its certificate was issued to {certificate.common_name}, and not to {dialled}"

    def wrong_issuer(self, *, of_caller: bool) -> str:
        return (
            "the two ends hold certificates from different splits, or one runs from a split and the other "
            "under an agreement; every folder must come from the same run of `pushpull split`"
        )
