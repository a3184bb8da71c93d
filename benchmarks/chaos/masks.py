"""Checks that a masked trial uses no mask for two values, and asks for nothing unmasked."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.invariant import BrokenInvariant, Watched
from pushpull_net.agent.masking import keys
from pushpull_net.agent.masking.exchanges import MaskedReduce
from pushpull_net.agent.masking.keys import EpochKeys
from topology_server.protocol.masks import PeerKey
from topology_server.protocol.rounds import Done, NextPhase, Plan, Request

FEWEST_AGENTS = 3  # This is what the manual promises, so it is not taken from the product.
_BLOCK_BYTES = 32  # This is a block of keystream.
# A block of what is sent is shorter than an integer. Two of a trial's are the same by chance in under one seed in 10^8.
_SENT_BLOCK_BYTES = 8
# A broadcast has only the root's values, and the last two kinds carry nothing.
_KINDS_WITHOUT_MASKS = ("broadcast", "idle", "end")
_KINDS_WITH_MASKS = ("keys", "reduce", "masked-min")


class _End(NamedTuple):
    """One end of a pair. Agents are named by their public keys, since places change from epoch to epoch."""

    own: bytes
    peer: bytes


class _Keystream(NamedTuple):
    key: bytes
    nonce: int


class MaskWatch:
    """It is a simulation's `tap`, and sees the keystreams and the shares while it is `watching`.

    An agent turns any exception into an ending. So a breach is only noted there, and raised with the next message.
    """

    def __init__(self, simulation: Watched, seen: Counter[str]) -> None:
        self._simulation = simulation
        self._seen = seen
        self._breach: str | None = None
        self._ends: dict[
            tuple[EpochKeys, int], _End
        ] = {}  # These are by an agent's keys and its peer's place.
        self._drawing: _End | None = None  # This end has asked for a stream, and has yet to draw it.
        self._drawn_by: dict[_Keystream, list[_End]] = defaultdict(list)
        self._keystream_of: dict[bytes, _Keystream] = {}  # These are by block.
        self._phase_of: dict[int, dict[bytes, object]] = defaultdict(dict)  # These are by agent and block.

    def __call__(self, sender: int, receiver: int, message: Any) -> None:
        if isinstance(message, Request | Done):
            for phase in message.next:
                self._check_request(sender, phase)
        self._raise_any_breach()

    @contextmanager
    def watching(self) -> Iterator[None]:
        with (
            patch.object(EpochKeys, "agree", self._watched_agree(EpochKeys.agree)),
            patch.object(EpochKeys, "stream", self._watched_stream(EpochKeys.stream)),
            patch.object(keys, "keystream", self._watched_keystream(keys.keystream)),
            patch.object(MaskedReduce, "send", self._watched_send(MaskedReduce.send)),
        ):
            yield
        self._raise_any_breach()

    def _note(self, breach: str) -> None:
        self._breach = self._breach or breach

    def _raise_any_breach(self) -> None:
        if self._breach is not None:
            raise BrokenInvariant(self._breach)

    # Each keystream is drawn at most once by each end of its pair, and has no block of another.

    def _watched_agree(self, agree: Callable[..., None]) -> Callable[..., None]:
        def watched(epoch_keys: EpochKeys, message: PeerKey) -> None:
            agree(epoch_keys, message)
            own = epoch_keys.signed_key().public_key
            self._ends[epoch_keys, message.peer] = _End(own, peer=message.key.public_key)

        return watched

    def _watched_stream(self, stream: Callable[..., bytes]) -> Callable[..., bytes]:
        def watched(epoch_keys: EpochKeys, peer: int, phase: int, length: int) -> bytes:
            self._drawing = self._ends.get((epoch_keys, peer))
            mask = stream(epoch_keys, peer, phase, length)
            if self._drawing is not None:
                self._note(f"a mask of phase {phase} is not from a new keystream")
            return mask

        return watched

    def _watched_keystream(self, keystream: Callable[..., bytes]) -> Callable[..., bytes]:
        def watched(key: bytes, nonce: int, length: int) -> bytes:
            mask = keystream(key, nonce, length)
            self._check_draw(_Keystream(key, nonce))
            # A flag's mask is shorter than a block, so more of its keystream is looked at.
            content = mask if length >= _BLOCK_BYTES else keystream(key, nonce, _BLOCK_BYTES)
            self._check_blocks(_Keystream(key, nonce), content)
            return mask

        return watched

    def _check_draw(self, keystream: _Keystream) -> None:
        end = self._drawing
        self._drawing = None
        self._seen["masks checked"] += 1
        earlier = self._drawn_by[keystream]
        if end in earlier:
            self._note(f"an agent draws the keystream with the nonce {keystream.nonce} twice")
        elif end is None or any(other != _End(own=end.peer, peer=end.own) for other in earlier):
            self._note(f"the keystream with the nonce {keystream.nonce} is drawn outside its pair")
        else:
            earlier.append(end)

    def _check_blocks(self, keystream: _Keystream, content: bytes) -> None:
        blocks = _blocks_of(content, _BLOCK_BYTES)
        sources = {self._keystream_of.setdefault(block, keystream) for block in blocks}
        if sources != {keystream} or len(set(blocks)) != len(blocks):
            self._note(f"a block of the keystream with the nonce {keystream.nonce} repeats")

    # What an agent sends in one phase has no block of another phase. This check knows nothing of keys.

    def _watched_send(self, send: Callable[..., Sequence[bytes]]) -> Callable[..., Sequence[bytes]]:
        def watched(exchange: MaskedReduce, plan: Plan) -> Sequence[bytes]:
            payloads = send(exchange, plan)
            for payload in filter(None, payloads):
                self._check_sent(self._sender_of(exchange), exchange, _ends_of_integers(exchange, payload))
            return payloads

        return watched

    def _sender_of(self, exchange: MaskedReduce) -> int:
        agents = self._simulation.agents
        (sender,) = (
            i for i, agent in agents.items() if agent.runner and agent.runner.rounds.exchange is exchange
        )
        return sender

    def _check_sent(self, sender: int, phase: object, content: bytes) -> None:
        """A share that is refunded is sent again, so blocks may repeat within a phase."""
        phase_of = self._phase_of[sender]
        blocks = _blocks_of(content, _SENT_BLOCK_BYTES)
        if any(phase_of.setdefault(block, phase) is not phase for block in blocks):
            self._note(f"agent {sender} sends the same block in two phases")

    # Nothing unmasked is asked for.

    def _check_request(self, sender: int, phase: NextPhase) -> None:
        present = len(self._simulation.agents[sender].problem.agents)
        if present < FEWEST_AGENTS:
            self._note(f"agent {sender} takes part in a masked solve among {present}")
        if phase.kind in _KINDS_WITH_MASKS and phase.mask_terms is not None:
            self._check_sent(sender, phase, phase.mask_terms.codes)
        elif phase.kind == "min":
            # The warm start's tag and an agent's place are disclosed by design. A step length is no whole number.
            if not all(value.is_integer() for value in phase.values):
                self._note(f"agent {sender} asks for an unmasked minimum of {phase.values}")
        elif phase.kind not in _KINDS_WITHOUT_MASKS:
            self._note(f"agent {sender} asks for an unmasked phase, of the kind {phase.kind}")


def _ends_of_integers(exchange: MaskedReduce, payload: bytes) -> bytes:
    """The lowest and the highest block of each integer. Few terms reach those, so they show a mask that repeats."""
    partial = exchange.unpack(payload)
    digits = partial.dense.shape[1]
    integers = np.concatenate([partial.dense, *(part.values.reshape(-1, digits) for part in partial.sparse)])
    content = integers.view(np.uint8)
    return content[:, :_SENT_BLOCK_BYTES].tobytes() + content[:, -_SENT_BLOCK_BYTES:].tobytes()


def _blocks_of(content: bytes, size: int) -> list[bytes]:
    return np.frombuffer(content, f"V{size}", len(content) // size).tolist()
