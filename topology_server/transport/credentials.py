"""How a party proves that it belongs to a run: always by a token, and by a certificate where there is TLS."""

import hmac
import secrets
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from topology_server.common.errors import InputError
from topology_server.protocol.codec import Decode
from topology_server.transport.tls import TlsChannel
from topology_server.transport.wire import Channel

# The files of a party's folder, and the names in certificates.
AUTHORITY_FILE = "authority.pem"
CERTIFICATE_FILE = "certificate.pem"
KEY_FILE = "private.key"
SERVER = "server"
ADMIN = "admin"


def agent_party(index: int) -> str:
    return f"agent {index}"


@dataclass(frozen=True)
class Tls:
    accepting: ssl.SSLContext
    dialling: ssl.SSLContext

    @classmethod
    def from_folder(cls, folder: Path) -> "Tls":
        for name in (AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE):
            if not (folder / name).is_file():
                raise InputError(
                    f"{folder / name} is missing; copy the whole folder that `pushpull split` wrote"
                )
        try:
            return cls(_context(folder, ssl.PROTOCOL_TLS_SERVER), _context(folder, ssl.PROTOCOL_TLS_CLIENT))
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
    """`token` admits agents and `admin_token` faults. A party holds only those that it needs."""

    token: str = field(default="", repr=False)
    admin_token: str = field(default="", repr=False)
    tls: Tls | None = None

    @classmethod
    def random(cls) -> "Credentials":
        """A server's. Each of its agents gets `Credentials(token)`."""
        return cls(secrets.token_hex(16), secrets.token_hex(16))

    def channel(self, decode: Decode, *, accepting: bool) -> Channel:
        if self.tls is None:
            return Channel(decode)
        return TlsChannel(decode, self.tls.accepting if accepting else self.tls.dialling)

    def objection(self, channel: Channel, party: str, token: str) -> str | None:
        """Why the other end is not the party that it claims to be, if it is not."""
        if self.tls is not None and channel.certified != party:
            return f"the certificate was issued to {channel.certified}, and cannot act as {party}"
        expected = self.admin_token if party == ADMIN else self.token
        if not expected or not hmac.compare_digest(token.encode(), expected.encode()):
            return "the credentials belong to another split, or to another run"
        return None


def _context(folder: Path, protocol: "ssl._SSLMethod") -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # a certificate names a party, wherever it runs
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(folder / AUTHORITY_FILE)
    context.load_cert_chain(folder / CERTIFICATE_FILE, folder / KEY_FILE, password="")
    if protocol == ssl.PROTOCOL_TLS_SERVER:
        context.num_tickets = 0
    return context
