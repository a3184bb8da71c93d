"""A channel under mutual TLS.

It drives `ssl.SSLObject` itself, because the event loops hide why an incoming handshake failed, and cannot
tell a party without TLS what is wrong.
"""

import asyncio
import ssl
from typing import Any

from topology_server.common.errors import ProtocolError
from topology_server.protocol.codec import Decode
from topology_server.transport.trust import PeerCertificate, Trust
from topology_server.transport.wire import LETTER, TLS_RECORDS, Channel, Mismatch

_RECORD = 16 * 1024
# The other end sends one of these when it cannot verify this end's certificate.
_CERTIFICATE_ALERTS = (
    "ALERT_UNKNOWN_CA",
    "ALERT_BAD_CERTIFICATE",
    "ALERT_UNSUPPORTED_CERTIFICATE",
    "ALERT_CERTIFICATE_EXPIRED",
    "ALERT_CERTIFICATE_UNKNOWN",
    "ALERT_DECRYPT_ERROR",
)


class TlsChannel(Channel):
    def __init__(self, decode: Decode, context: ssl.SSLContext, trust: Trust) -> None:
        super().__init__(decode)
        self._trust = trust
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        accepting = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=accepting)
        self._heard = False

    def _start(self, transport: asyncio.Transport) -> None:
        self._write_plain = transport.write
        self._shake_hands()

    def data_received(self, data: bytes) -> None:
        if self.ended:
            return None
        if not self._heard and data[0] not in TLS_RECORDS:
            self._write = self._write_plain  # so that a refusal can be read
            if data[0] == LETTER and not data[1:2].isupper():
                reason = "one end uses TLS and the other does not; give --insecure to every party or to none"
                return self.fail(Mismatch(reason))
            return self.fail(ProtocolError("it does not speak TLS"))
        self._heard = True
        self._incoming.write(data)
        if self.certificate is None:
            self._shake_hands()
        clear = b""
        while self.certificate is not None and not self.ended:
            try:
                clear = self._tls.read(_RECORD)
            except ssl.SSLWantReadError:
                if not clear:  # these bytes did not complete a record
                    self.on_partial()
                break
            except ssl.SSLError as error:
                return self.fail(self._explain(error))
            if not clear:
                return self.fail(None)
            super().data_received(clear)
        return None

    def _shake_hands(self) -> None:
        try:
            try:
                self._tls.do_handshake()
            finally:
                if self._outgoing.pending and self._transport and not self._transport.is_closing():
                    self._write_plain(self._outgoing.read())
        except ssl.SSLWantReadError:
            return
        except ssl.SSLError as error:
            self.fail(self._explain(error))
            return
        self.certificate = self._peer_certificate()
        self._write = self._write_sealed
        self.on_open()

    def _peer_certificate(self) -> PeerCertificate:
        fields: Any = self._tls.getpeercert()
        subject = dict(field[0] for field in fields["subject"])
        return PeerCertificate(subject.get("commonName", ""), self._tls.getpeercert(binary_form=True) or b"")

    def _write_sealed(self, data: bytes) -> None:
        try:
            self._tls.write(data)
        except ssl.SSLError:  # the session has failed, and is being closed
            return
        self._write_plain(self._outgoing.read())

    def _explain(self, error: ssl.SSLError) -> ProtocolError:
        reason = str(error.reason)
        if isinstance(error, ssl.SSLCertVerificationError):
            return Mismatch(self._trust.wrong_issuer(of_caller=self._tls.server_side))
        if reason.endswith(_CERTIFICATE_ALERTS):
            return Mismatch(self._trust.wrong_issuer(of_caller=not self._tls.server_side))
        return ProtocolError(f"TLS failed: {reason.lower().replace('_', ' ')}")
