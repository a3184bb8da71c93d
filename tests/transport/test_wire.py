"""Frames: whole, in pieces, and broken in every way."""

import struct
import tracemalloc

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from topology_server.common.errors import ProtocolError
from topology_server.protocol.codec import decoder
from topology_server.protocol.handshake import Call, Join, Order, Ping, Pong, Roster
from topology_server.protocol.messages import AgentMessage, Begin, ServerMessage
from topology_server.protocol.rounds import (
    Arriving,
    Done,
    InjectedFaults,
    NextPhase,
    PeerMessage,
    Plan,
    Request,
    Rounds,
    Route,
    Share,
)
from topology_server.transport.wire import FRAME_LIMIT, GREETING_LIMIT, VERSION, Channel, Mismatch, frame

EVERYTHING = decoder(AgentMessage | PeerMessage | ServerMessage | Join | Call | Order | Roster | Ping | Pong)
MESSAGES = [
    Share(1, 0, 2, bytes(range(48))),
    Arriving(),
    Rounds(
        0,
        7,
        (Plan((1, 2), (3,), (0.25, 0.25), 0.5, faults=InjectedFaults(delays=((1, None),))),),
        ((6, 1),),
        "residuals",
    ),
    Route(3, 12, ((9, Plan((1,))), (11, Plan((), (4,)))), is_last=True, turn=10),
    Begin(1, 0, None, "paper", {"slater": {"x": [0.0, 1.0]}}, 1e-6),
    Done(1, 8, 48, ((7, 3),), next=(NextPhase("min", (0.5,)),)),
    Join("token", 3, "shape", "instance", 42, "::1", 7000, False),
]
STREAM = b"".join(map(frame, MESSAGES))
seeded = settings(derandomize=True, deadline=None, max_examples=400, database=None)


def framed(body, version=VERSION, size=None):
    return b"P" + struct.pack("!BI", version, len(body) if size is None else size) + body


def read(*chunks, admitted=True, hang_up=False):
    """The messages that a channel delivers, and every reason that it gives for closing."""
    messages, reasons = [], []
    channel = Channel(EVERYTHING)
    channel.on_message, channel.on_close = messages.append, reasons.append
    if admitted:
        channel.admit(EVERYTHING, messages.append)
    for chunk in chunks:
        channel.data_received(chunk)
    if hang_up:
        channel.connection_lost(None)
    return messages, reasons


def test_a_frame_is_a_header_and_plain_msgpack():
    assert frame(Share(1, 0, 2, b"ab")) == framed(msgpack.packb(["Share", 1, 0, 2, b"ab"]))


def test_frames_are_read_whole_and_byte_by_byte():
    assert read(STREAM) == (MESSAGES, [])
    assert read(*(bytes([byte]) for byte in STREAM)) == (MESSAGES, [])


def test_frames_are_read_wherever_the_stream_is_cut():
    for cut in range(1, len(STREAM)):
        assert read(STREAM[:cut], STREAM[cut:], hang_up=True) == (MESSAGES, [None])


BAD_FRAMES = {
    "garbage": (b"\x93\xff\x00\x17garbage", "does not speak"),
    "http": (b"POST / HTTP/1.1\r\n\r\n", "does not speak"),
    "tls": (b"\x16\x03\x01\x02\x00\x01", "--insecure"),
    "version": (
        framed(b"\x90", version=VERSION + 1),
        f"version {VERSION + 1} and this end version {VERSION}",
    ),
    "oversized": (framed(b"", size=FRAME_LIMIT + 1), "over the limit"),
    "empty": (framed(b""), "malformed"),
    "length too short": (framed(frame(MESSAGES[0])[6:], size=10), "malformed"),
    "length too long": (framed(frame(Arriving())[6:] + b"\x00"), "malformed"),
    "unknown message": (framed(msgpack.packb(["Steal", 1])), "malformed"),
    "extra field": (framed(msgpack.packb(["Share", 1, 0, 2, b"", 4])), "malformed"),
    "negative round": (framed(msgpack.packb(["Share", 1, 0, -2, b""])), "Share.round"),
    "nan": (frame(Request(1, (NextPhase("min", (float("nan"),)),))), "Request.next"),
    "infinity": (frame(Request(1, (NextPhase("min", (float("inf"),)),))), "Request.next"),
    "true for a number": (framed(msgpack.packb(["Share", True, 0, 2, b""])), "Share.epoch"),
    "float for a count": (framed(msgpack.packb(["Done", 1, 2.0, 0, [], None, []])), "Done.round"),
    "text for bytes": (framed(msgpack.packb(["Share", 1, 0, 2, "ab"])), "Share.payload"),
    "a map": (framed(msgpack.packb({0: "Probe"})), "malformed"),
    "array for a name": (framed(msgpack.packb([[{}]])), "malformed"),
    "map for a key": (framed(b"\x81\x80\x00"), "malformed"),
    "nan in a plan": (frame(Rounds(0, 0, (Plan(keep=float("nan")),))), "Rounds.plans"),
    "bytes after a plan": (
        framed(msgpack.packb(["Rounds", 0, 0, [Plan().packable() + b"\x00"], [], "nothing"])),
        "Rounds.plans",
    ),
    "short nested arrays": (framed(b"\xdc\x01\xfe" * 170), "malformed"),
    "long nested arrays": (framed(b"\xdc\x3f\xff" * 1000 + bytes(16_384)), "malformed"),
    "not utf-8": (framed(b"\x93\xa5Order\xa1\xff\xa0"), "malformed"),
    "deeply nested": (framed(b"\x97\xa5Begin\x01\x01\xc0\xa1m\x81\xa1k" + b"\x91" * 100_000), "malformed"),
    "vast array": (framed(b"\x94\xa4Done\x01\x01\xdd\x7f\xff\xff\xff"), "malformed"),
    "nested vast arrays": (
        framed(b"\x97\xa5Begin\x01\x01\xc0\xa1m\x81\xa1k" + b"\xdd\x00\xff\xff\xff" * 500),
        "malformed",
    ),
}


@pytest.mark.parametrize("name", BAD_FRAMES)
def test_a_bad_frame_closes_the_channel_with_a_reason_in_bounded_memory(name):
    data, words = BAD_FRAMES[name]
    tracemalloc.start()
    messages, [reason] = read(frame(Arriving()) + data + frame(Arriving()), frame(Arriving()), hang_up=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert messages == [Arriving()]
    assert isinstance(reason, ProtocolError) and words in str(reason)
    assert isinstance(reason, Mismatch) == (name in ("tls", "version"))
    assert peak < 2_000_000


def test_a_truncated_frame_is_named_when_the_stream_ends():
    messages, [reason] = read(STREAM[:-1], hang_up=True)
    assert messages == MESSAGES[:-1] and "middle of a frame" in str(reason)


def test_the_owner_hears_that_a_frame_is_still_arriving():
    channel, data = Channel(EVERYTHING), frame(Share(0, 0, 0, bytes(1000)))
    heard = []
    channel.on_partial, channel.on_message = lambda: heard.append("part"), lambda _: heard.append("whole")
    for piece in data[:100], data[100:700], data[700:]:
        channel.data_received(piece)
    assert heard == ["part", "part", "whole"]


def test_a_frame_of_countless_small_items_is_refused():
    message = Begin(1, 0, None, "paper", {"a": [[0] * 1024] * 1025}, 1e-6)
    assert "1,048,576 items" in str(read(frame(message))[1][0])


def test_a_stranger_has_a_smaller_limit():
    large = frame(Share(0, 0, 0, bytes(GREETING_LIMIT)))
    assert len(read(large)[0]) == 1
    assert "over the limit" in str(read(large[:6], admitted=False)[1][0])


def test_a_peers_text_cannot_forge_log_lines():
    _, [reason] = read(framed(msgpack.packb(["x\n\x1b[2Joptimal" * 500])))
    assert str(reason).isprintable() and len(str(reason)) < 400


def check_outcome(data):
    messages, [reason] = read(data, hang_up=True)
    assert reason is None or isinstance(reason, ProtocolError)
    assert read(data[: len(data) // 2], data[len(data) // 2 :])[0] == messages


@seeded
@given(st.binary(max_size=200), st.booleans())
def test_fuzzed_bytes_raise_nothing(data, with_header):
    check_outcome(framed(data) if with_header else data)


@seeded
@given(st.lists(st.tuples(st.integers(0, len(STREAM) - 1), st.integers(0, 255)), min_size=1, max_size=4))
def test_fuzzed_edits_of_good_frames_raise_nothing(edits):
    data = bytearray(STREAM)
    for place, byte in edits:
        data[place] = byte
    check_outcome(bytes(data))


@seeded
@given(
    st.sampled_from(
        ["Share", "Rounds", "Route", "Done", "Request", "Verdict", "Final", "Join", "Roster", "Waiting"]
    ),
    st.lists(
        st.recursive(
            st.none()
            | st.integers(-2, 2**64 - 1)
            | st.floats()
            | st.text(max_size=4)
            | st.binary(max_size=9),
            lambda inner: st.lists(inner, max_size=3),
            max_leaves=5,
        ),
        max_size=6,
    ),
)
def test_fuzzed_fields_raise_nothing(tag, fields):
    check_outcome(framed(msgpack.packb([tag, *fields])))
