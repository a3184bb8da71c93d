"""How a party proves that it belongs to a run.

A split's party shows a token, and an agreement's the digests of its copy. Under TLS each also holds a key.
"""

import hmac
import secrets
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from topology_server.common.errors import InputError, list_briefly
from topology_server.protocol.codec import Decode
from topology_server.transport.tls import TlsChannel
from topology_server.transport.trust import SplitTrust, Trust
from topology_server.transport.wire import Channel

# The files of a party's folder, and the names in certificates.
AUTHORITY_FILE = "authority.pem"
CERTIFICATE_FILE = "certificate.pem"
KEY_FILE = "private.key"
SERVER = "server"
ADMIN = "admin"

COMPARE_DIGESTS = "compare the digest that `pushpull check AGREEMENT` prints on each host"
SPLIT_AND_AGREEMENT = (
    "one end runs from a split and the other under an agreement; "
    "check the address, and start every party in the same way"
)


def agent_party(index: int) -> str:
    return f"agent {index}"


@dataclass(frozen=True)
class Identity:
    """The contents of a party's three files, with which it can also sign outside TLS."""

    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)
    password: bytes = field(repr=False)  # It is empty if the key is not encrypted.


@dataclass(frozen=True)
class Tls:
    accepting: ssl.SSLContext
    dialling: ssl.SSLContext
    trust: Trust
    identity: Identity

    @classmethod
    def load(cls, folder: Path, trust: Trust, password: bytes = b"") -> "Tls":
        accepting = _context(folder, ssl.PROTOCOL_TLS_SERVER, password)
        dialling = _context(folder, ssl.PROTOCOL_TLS_CLIENT, password)
        identity = Identity(
            authority=(folder / AUTHORITY_FILE).read_bytes(),
            certificate=(folder / CERTIFICATE_FILE).read_bytes(),
            key=(folder / KEY_FILE).read_bytes(),
            password=password,
        )
        return cls(accepting, dialling, trust, identity)

    @classmethod
    def from_folder(cls, folder: Path) -> "Tls":
        for name in (AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE):
            if not (folder / name).is_file():
                raise InputError(
                    f"{folder / name} is missing; copy the whole folder that `pushpull split` wrote"
                )
        try:
            return cls.load(folder, SplitTrust())
        except ssl.SSLError:
            raise InputError(
                f"{folder}: the certificates or the key are damaged, or do not belong together; "
                "copy the folder again"
            ) from None
        except OSError as error:
            raise InputError(
                f"{folder}: cannot read the certificates and the key: {error.strerror}"
            ) from None


@dataclass(frozen=True)
class Credentials:
    """`token` admits agents and `admin_token` faults. A party holds only those that it needs.

    An agreement has no tokens. It has `digests`, one for each of its sections.
    """

    token: str = field(default="", repr=False)
    admin_token: str = field(default="", repr=False)
    tls: Tls | None = None
    digests: dict[str, str] = field(default_factory=dict)
    has_admin: bool = True

    @classmethod
    def random(cls) -> "Credentials":
        """A server's. Each of its agents gets `Credentials(token)`."""
        return cls(secrets.token_hex(16), secrets.token_hex(16))

    def channel(self, decode: Decode, *, accepting: bool) -> Channel:
        if self.tls is None:
            return Channel(decode)
        return TlsChannel(decode, self.tls.accepting if accepting else self.tls.dialling, self.tls.trust)

    def objection(self, channel: Channel, party: str, token: str, digests: dict[str, str]) -> str | None:
        """Why a caller is not admitted as the party that it claims to be, if it is not."""
        if party == ADMIN and not self.has_admin:
            return (
                "the server's agreement has no [admin], so `pushpull fault` admits nobody; "
                "list an admin's key in every party's copy, and restart them"
            )
        difference = _difference(self.digests, digests)
        if self.tls is not None:
            assert channel.certificate is not None
            holder = self.tls.trust.party_of(channel.certificate)
            # Another list of agents gives a listed key another number, and then the list is the cause.
            if holder is not None and difference:
                return difference
            if holder != party:
                return self.tls.trust.wrong_caller(channel.certificate, party)
        if self.digests or digests:
            return difference
        expected = self.admin_token if party == ADMIN else self.token
        if not expected or not hmac.compare_digest(token.encode(), expected.encode()):
            return "the credentials belong to another split, or to another run"
        return None

    def objection_to_listener(self, channel: Channel, party: str) -> str | None:
        """Why the end that answered is not the party that was dialled, if it is not."""
        if self.tls is None:
            return None
        assert channel.certificate is not None
        if self.tls.trust.party_of(channel.certificate) == party:
            return None
        return self.tls.trust.wrong_listener(channel.certificate, party)


def _difference(ours: dict[str, str], theirs: dict[str, str]) -> str | None:
    """How the agreements at the two ends differ, if they do."""
    if ours == theirs:
        return None
    if not ours or not theirs:
        return SPLIT_AND_AGREEMENT
    sections = [section for section in ours | theirs if ours.get(section) != theirs.get(section)]
    return (
        f"the agreements at the two ends differ in {list_briefly(sections)}; "
        f"{COMPARE_DIGESTS}, and give every party the same agreement"
    )


def _context(folder: Path, protocol: "ssl._SSLMethod", password: bytes) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # a certificate stands for a party, wherever it runs
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(folder / AUTHORITY_FILE)
    context.load_cert_chain(folder / CERTIFICATE_FILE, folder / KEY_FILE, password)
    if protocol == ssl.PROTOCOL_TLS_SERVER:
        context.num_tickets = 0
    return context
