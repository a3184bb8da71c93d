"""One agent's keys for one epoch. They come from the operating system, and are never stored."""

import msgpack
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from pushpull_net.agent.masking.signatures import is_signed_by, signed
from pushpull_net.methods.base.program import Stop
from topology_server.common.errors import ProtocolError
from topology_server.protocol.masks import PeerKey, SignedKey
from topology_server.transport.credentials import Tls

_PURPOSE = "pushpull masks 1"  # It keeps these signatures and keys apart from any others.
_KEY_BYTES = 32
_FIRST_BLOCK = bytes(8)  # ChaCha20's block counter starts at 0, and the nonce is the 8 bytes after it.


class EpochKeys:
    """`present` has each place's number in the scenario, and `names` its name. Without `tls`, no key is signed."""

    def __init__(
        self, place: int, present: tuple[int, ...], names: tuple[str, ...], epoch: int, tls: Tls | None
    ) -> None:
        self._place = place
        self._present = present
        self._names = names
        self._tls = tls
        self._private_key = X25519PrivateKey.generate()
        self._public_key = self._private_key.public_key().public_bytes_raw()
        self._context = _digest([_PURPOSE, epoch, present])
        self._pair_keys: dict[int, bytes] = {}

    def signed_key(self) -> SignedKey:
        if self._tls is None:
            return SignedKey(self._public_key)
        return SignedKey(self._public_key, *signed(self._tls, self._context + self._public_key))

    def agree(self, message: PeerKey) -> None:
        """The pair's key is HKDF(X25519(own private key, peer's public key), context, both public keys)."""
        peer = message.peer
        key = message.key
        if peer >= len(self._present) or peer == self._place or peer in self._pair_keys:
            raise ProtocolError(f"it sent a key for agent number {peer}, which has none to give")
        statement = self._context + key.public_key
        if self._tls is not None and not is_signed_by(self._tls, self._present[peer], statement, key):
            raise self._refusal(peer, "is not signed by that agent for this epoch and these agents")
        try:
            secret = self._private_key.exchange(X25519PublicKey.from_public_bytes(key.public_key))
        except ValueError:
            raise self._refusal(peer, "is no usable X25519 key") from None
        by_place = {self._place: self._public_key, peer: key.public_key}
        info = self._context + by_place[min(by_place)] + by_place[max(by_place)]
        self._pair_keys[peer] = HKDF(hashes.SHA256(), _KEY_BYTES, salt=None, info=info).derive(secret)

    def stream(self, peer: int, phase: int, length: int) -> bytes:
        """The pair's keystream for one phase. Each end may ask for it once, since a mask must hide only one value."""
        if peer not in self._pair_keys:
            raise ProtocolError(f"it sent no key for agent number {peer}")
        return keystream(self._pair_keys[peer], phase, length)

    def _refusal(self, peer: int, cause: str) -> Stop:
        message = f"The masking key that the server passed on for {self._names[peer]} {cause}."
        return Stop("agent_lost", message, "error")


def keystream(key: bytes, nonce: int, length: int) -> bytes:
    cipher = Cipher(algorithms.ChaCha20(key, _FIRST_BLOCK + nonce.to_bytes(8, "little")), mode=None)
    return cipher.encryptor().update(bytes(length))


def _digest(values: list[object]) -> bytes:
    digest = hashes.Hash(hashes.SHA256())
    digest.update(msgpack.packb(values))
    return digest.finalize()
