"""Masked seeds of the fault simulation, and bugs that are planted to show that its checks of masks can fail."""

from collections import Counter
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from benchmarks.chaos.loop.trial import LoopTrial
from benchmarks.chaos.trial import Failure, Trial
from benchmarks.invariant import BrokenInvariant
from pushpull_net.agent import participant
from pushpull_net.agent.exchanges.base import Question
from pushpull_net.agent.exchanges.reduce import ReduceExchange
from pushpull_net.agent.masking import keys
from pushpull_net.agent.masking.exchanges import MaskedPhases, MaskedReduce
from pushpull_net.agent.masking.keys import EpochKeys
from pushpull_net.agent.masking.masks import Masks
from pushpull_net.methods.base.program import AllReduceMin, Reduce
from topology_server.coordination import endings

LOSSY_SEED = 20  # Its driven trial loses partial sums that have sparse parts.
PLAIN_LOSSY_SEED = 35  # Without masks, its driven trial loses several partial sums of one reduce.
CRASH_SEED = 3  # Its driven trial has a crash, and then a new epoch among the same agents.
TOO_FEW_SEED = 26  # Both its trials have a solve among fewer than three agents.


def masked(kind, seed):
    trial = kind(seed, "newton", masked=True)
    assert trial.is_masked
    return trial


@pytest.mark.parametrize(
    ("kind", "seeds", "mishaps"),
    [
        (Trial, (4, LOSSY_SEED, 33), {"sparse", "crash", "pause", "server restart", "left", "joined"}),
        (LoopTrial, (10, 14), {"agent kill", "server kill", "left"}),
    ],
)
def test_masked_seeds_pass_and_really_solve(kind, seeds, mishaps):
    seen = Counter()
    for seed in seeds:
        trial = masked(kind, seed).run()
        assert trial.seen["optimal"] and trial.seen["masks checked"] and trial.invariant.checks
        seen += trial.seen
    assert mishaps | {"refused as too few"} <= seen.keys()


def test_a_seed_that_is_not_masked_is_the_same_as_with_masks_ruled_out():
    seed = next(seed for seed in range(100) if not Trial(seed, "newton").is_masked)
    drawn, ruled_out = [], []
    Trial(seed, "newton", say=drawn.append).run()
    Trial(seed, "newton", say=ruled_out.append, masked=False).run()
    assert drawn == ruled_out


def repeat_keys_across_epochs(monkeypatch):
    make = EpochKeys.__init__
    saved = {}

    def make_from_saved_key(self, place, present, names, epoch, tls):
        key = saved.setdefault(place, X25519PrivateKey.generate())
        monkeypatch.setattr(keys, "X25519PrivateKey", SimpleNamespace(generate=lambda: key))
        make(self, place, present, names, 0, tls)

    monkeypatch.setattr(EpochKeys, "__init__", make_from_saved_key)


def give_all_pairs_one_key(monkeypatch):
    monkeypatch.setattr(keys, "HKDF", lambda *_, **__: SimpleNamespace(derive=lambda _: bytes(32)))


def use_a_constant_nonce(monkeypatch):
    stream = EpochKeys.stream
    monkeypatch.setattr(EpochKeys, "stream", lambda self, peer, _, length: stream(self, peer, 0, length))


def ignore_the_nonce(monkeypatch):
    keystream = keys.keystream
    monkeypatch.setattr(keys, "keystream", lambda key, _, length: keystream(key, 0, length))


def draw_no_keystream(monkeypatch):
    monkeypatch.setattr(EpochKeys, "stream", lambda self, peer, phase, length: bytes(length))


def add_no_masks(monkeypatch):
    monkeypatch.setattr(Masks, "add_to", lambda *_: None)


def spoil_refunds(monkeypatch, spoil):
    def take_back(self, payload):
        self.held.append(spoil(self.unpack(payload)))

    monkeypatch.setattr(MaskedReduce, "take_back", take_back)


def with_lowest_bits_flipped(integers):
    """This is the least mask that there is, and no comparison of floats would see it."""
    flipped = integers.copy()
    flipped[..., 0] ^= 1
    return flipped


def mask_a_refund_again(monkeypatch):
    def spoil(refund):
        return refund._replace(dense=with_lowest_bits_flipped(refund.dense))

    spoil_refunds(monkeypatch, spoil)


def mask_the_sparse_part_of_a_refund_again(monkeypatch):
    def spoil(refund):
        sparse = [part._replace(values=with_lowest_bits_flipped(part.values)) for part in refund.sparse]
        return refund._replace(sparse=sparse)

    spoil_refunds(monkeypatch, spoil)


def miscount_a_refund(monkeypatch):
    spoil_refunds(monkeypatch, lambda refund: refund._replace(agents=refund.agents + 1))


def replace_exchanges(monkeypatch, kind, make):
    exchange_for = MaskedPhases.exchange_for

    def replaced(self, phase, number):
        return make(phase) if isinstance(phase, kind) else exchange_for(self, phase, number)

    monkeypatch.setattr(MaskedPhases, "exchange_for", replaced)


def ask_for_a_plain_reduce(monkeypatch):
    replace_exchanges(monkeypatch, Reduce, lambda phase: ReduceExchange(phase, agents=3, is_root=False))


def ask_for_steps(monkeypatch):
    replace_exchanges(monkeypatch, Reduce, lambda _: Question("push-pull"))


def disclose_step_lengths(monkeypatch):
    replace_exchanges(monkeypatch, AllReduceMin, lambda phase: Question("min", phase.values))


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (give_all_pairs_one_key, "twice|outside its pair"),
        (use_a_constant_nonce, "nonce 0 twice"),
        (ignore_the_nonce, "a block of the keystream .* repeats"),
        (draw_no_keystream, "not from a new keystream"),
        (add_no_masks, "the same block in two phases"),
        (mask_a_refund_again, "off in their dense part"),
        (mask_the_sparse_part_of_a_refund_again, "off in sparse part"),
        (miscount_a_refund, "off in their count of agents"),
        (ask_for_a_plain_reduce, "unmasked phase, of the kind reduce"),
        (ask_for_steps, "unmasked phase, of the kind push-pull"),
        (disclose_step_lengths, "unmasked minimum"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, plant, words):
    plant(monkeypatch)
    with pytest.raises(BrokenInvariant, match=words):
        masked(Trial, LOSSY_SEED).run()


def test_keys_that_repeat_across_epochs_are_caught(monkeypatch):
    repeat_keys_across_epochs(monkeypatch)
    with pytest.raises(BrokenInvariant, match="draws the keystream .* twice"):
        masked(Trial, CRASH_SEED).run()


def test_a_loop_is_watched_too_and_the_product_is_then_restored(monkeypatch):
    use_a_constant_nonce(monkeypatch)
    before = keys.keystream, dict(vars(EpochKeys)), dict(vars(MaskedReduce))
    with pytest.raises(BrokenInvariant, match="nonce 0 twice"):
        masked(LoopTrial, 10).run()
    assert before == (keys.keystream, dict(vars(EpochKeys)), dict(vars(MaskedReduce)))


def test_a_plain_reduce_must_count_its_agents(monkeypatch):
    def take_back(self, payload):
        self.held.append(self.unpack(payload)._replace(agents=0))

    monkeypatch.setattr(ReduceExchange, "take_back", take_back)
    with pytest.raises(BrokenInvariant, match="the shares are off"):
        Trial(PLAIN_LOSSY_SEED, "newton", masked=False).run()


@pytest.mark.parametrize("kind", [Trial, LoopTrial])
class TestTheRefusal:
    def test_too_few_must_not_take_part(self, monkeypatch, kind):
        monkeypatch.setattr(participant, "FEWEST_MASKED_AGENTS", 1)
        with pytest.raises(BrokenInvariant, match="takes part in a masked solve among"):
            masked(kind, TOO_FEW_SEED).run()

    def test_no_other_error_will_do(self, monkeypatch, kind):
        unable = endings.unable
        monkeypatch.setattr(endings, "unable", lambda name, _: unable(name, "it failed"))
        with pytest.raises(Failure, match="it failed"):
            masked(kind, TOO_FEW_SEED).run()

    def test_enough_must_not_refuse(self, monkeypatch, kind):
        monkeypatch.setattr(participant, "FEWEST_MASKED_AGENTS", 100)
        with pytest.raises(Failure, match="refuses a masked solve"):
            masked(kind, TOO_FEW_SEED).run()
