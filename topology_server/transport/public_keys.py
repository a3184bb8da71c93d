"""A public key as text: `pp1_`, and then the base 32 of a compressed P-256 point and its checksum.

No message here repeats the text that it was given, which may be a private key that was pasted by mistake.
"""

import base64
import hashlib
import re

from topology_server.common.errors import InputError

KEY_VERSION = 1
KEY_PREFIX = f"pp{KEY_VERSION}_"
_POINT_BYTES = 33
_CHECKSUM_BYTES = 4  # A mistyped key passes once in 2**32 times.
_DIGITS = 60  # Each holds 5 of the 8 * (33 + 4) bits.
_PADDING = "===="  # Base 32 is decoded in groups of 8 digits.
_REMEDY = "copy the whole line that `pushpull keygen DIR` prints for its owner"
# A key in PEM has a heading, and without it one on P-256 starts with one of the other two.
_PRIVATE = re.compile(r"PRIVATE KEY-----|MIGHAgEA|MHcCAQEE")


def key_text(point: bytes) -> str:
    checksum = hashlib.sha256(KEY_PREFIX.encode() + point).digest()[:_CHECKSUM_BYTES]
    return KEY_PREFIX + base64.b32encode(point + checksum).decode().rstrip("=").lower()


def is_private_key(text: str) -> bool:
    return _PRIVATE.search(text) is not None


def canonical_key(text: str) -> str:
    """The key as `pushpull keygen` prints it. Case and white space do not matter."""
    if is_private_key(text):
        raise InputError(
            "this is a private key, which must stay with its owner; if others have seen it, make a new one. "
            "Give the public key, which `pushpull keygen DIR` prints"
        )
    key = "".join(text.replace("\ufeff", "").split()).lower()
    versioned = re.match(r"pp([0-9]{1,6})_", key)
    if versioned and int(versioned[1]) > KEY_VERSION:
        raise InputError(
            f"this public key has format version {versioned[1]}, and this release reads up to {KEY_VERSION}; "
            "upgrade pushpull-net"
        )
    if not key.startswith(KEY_PREFIX):
        raise InputError(f"this is not a public key, which starts with {KEY_PREFIX}; {_REMEDY}")
    length = len(KEY_PREFIX) + _DIGITS
    if len(key) < length:
        raise InputError(f"this public key is cut short, at {len(key)} of {length} characters; {_REMEDY}")
    if len(key) > length:
        raise InputError(f"this public key is too long, with {len(key):,} characters for {length}; {_REMEDY}")
    if not _has_right_checksum(key):
        raise InputError(f"this public key is mistyped, since its checksum is wrong; {_REMEDY}")
    return key


def _has_right_checksum(key: str) -> bool:
    try:
        content = base64.b32decode(key.removeprefix(KEY_PREFIX) + _PADDING, casefold=True)
    except ValueError:
        return False
    return key_text(content[:_POINT_BYTES]) == key
