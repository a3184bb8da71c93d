"""No mask is used twice. If one were, the difference of two payloads would be that of the values that they hide.

Each test has two runs in which the agents send the same values, so a mask in common would show as bytes in common.
"""

import shutil
import struct
import threading

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import algorithms

import pushpull_net
from benchmarks.problems.dispatch import Dispatch
from pushpull_net.engines.simulator import Simulation
from tests.masking.support import (
    Agreed,
    Deployment,
    Record,
    answer_of,
    assert_dispatched,
    assert_masked,
    numbers_of,
)
from tests.support.network import PATIENCE
from topology_server.protocol.messages import Begin
from topology_server.protocol.rounds import Proceed

DISPATCH = Dispatch(4)
MASKED = DISPATCH.scenario() | {"masked": True}
BLOCK = 12  # Two of a million random blocks of this many bytes are the same once in 10^17 tries.
MIDWAY = 20  # By this round some steps are over, and more are to come.


def blocks_of(payloads):
    """They begin at every offset."""
    return [one[start : start + BLOCK] for one in payloads for start in range(len(one) - BLOCK + 1)]


def fresh_parts(record):
    """All that must differ from run to run."""
    parts = {
        "shares": set(blocks_of(numbers_of(one.message) for one in record.partial_sums())),
        "codes": set(blocks_of(record.codes())),
        "public keys": {key.public_key for key in record.signed_keys().values()},
    }
    assert all(parts.values())
    return parts


def repeated(first, second):
    """The kinds of those of which two records have any in common."""
    others = fresh_parts(second)
    return {kind for kind, parts in fresh_parts(first).items() if parts & others[kind]}


def epochs_of(record):
    return [(one.message.epoch, one.message.round) for one in record.of_type(Begin) if one.receiver == 0]


def simulated():
    """The result and the record of a masked `solve` under loss, whose network and losses come from the seed."""
    record = Record()
    run = Simulation.run

    def tapped(simulation, *arguments):
        simulation.tap = record.add
        return run(simulation, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Simulation, "run", tapped)
        result = pushpull_net.solve(
            DISPATCH.scenario(), masked=True, engine="sim", seed=7, faults=["drop probability=0.2"]
        )
    assert_dispatched(DISPATCH, dict.fromkeys(DISPATCH.names, result))
    plain = result.to_dict()
    assert plain["messages"]["lost"] > 0
    return {key: plain[key] for key in ("objective", "multipliers", "agents", "rounds", "messages")}, record


def test_two_runs_with_one_seed_have_the_same_answer_and_no_mask_in_common():
    first_answer, first = simulated()
    second_answer, second = simulated()
    assert first_answer == second_answer
    assert repeated(first, second) == set()


def test_keys_that_were_kept_would_be_caught(monkeypatch):
    kept = X25519PrivateKey.generate()
    monkeypatch.setattr(X25519PrivateKey, "generate", lambda: kept)
    (_, first), (_, second) = simulated(), simulated()
    assert repeated(first, second) == {"shares", "codes", "public keys"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Agreed(tmp_path_factory.mktemp("owners"), MASKED)


@pytest.fixture(scope="module")
def undisturbed(site):
    """The answer and the record of a deployment in which nothing goes wrong."""
    with Deployment(site) as deployment:
        results = deployment.gather().solve()
    assert_dispatched(DISPATCH, results)
    assert_masked(deployment.record)
    return answer_of(results), deployment.record


def test_no_mask_is_used_twice_within_a_run(undisturbed):
    """Many terms are 0 at every step, and the codes of the last steps are alike."""
    _, record = undisturbed
    payloads = [numbers_of(one.message) for one in record.partial_sums()] + record.codes()
    blocks = blocks_of(payloads)
    assert len(set(blocks)) == len(blocks) > 10_000


def test_a_second_deployment_with_the_same_keys_and_agreement_has_new_masks(site, undisturbed):
    answer, first = undisturbed
    with Deployment(site) as deployment:
        assert answer_of(deployment.gather().solve()) == answer
    assert epochs_of(deployment.record) == epochs_of(first)  # So the epoch's number cannot be what differs.
    assert repeated(first, deployment.record) == set()


def ask_and_freeze_midway(deployment):
    """Starts a solve, and returns its wait once the server has fallen silent at the end of a step."""
    is_frozen = threading.Event()
    unanswered = set(range(len(DISPATCH.names)))

    def rewrite(receiver, message):
        if isinstance(message, Proceed) and message.round >= MIDWAY:
            unanswered.discard(receiver)
            if not unanswered:
                is_frozen.set()
        return message if receiver in unanswered else None

    deployment.rewrite = rewrite
    wait = deployment.ask()
    assert is_frozen.wait(PATIENCE)
    return wait


def test_a_restarted_server_has_the_step_taken_again_under_new_masks(site, undisturbed):
    answer, whole = undisturbed
    with Deployment(site) as deployment:
        wait = ask_and_freeze_midway(deployment.gather())
        before = deployment.restart_server()
        assert answer_of(wait()) == answer
    after = deployment.record
    assert all(one.message.commit is not None for one in after.of_type(Begin))
    assert repeated(before, after) == repeated(whole, after) == set()


@pytest.fixture
def secrets(monkeypatch):
    """Every X25519 private key that is drawn, and every pair's key that a stream is made from."""
    found = {"private keys": set(), "pairs' keys": set()}
    generate = X25519PrivateKey.generate
    make_cipher = algorithms.ChaCha20.__init__

    def watched_key():
        key = generate()
        found["private keys"].add(key.private_bytes_raw())
        return key

    def watched_cipher(cipher, key, nonce):
        found["pairs' keys"].add(key)
        make_cipher(cipher, key, nonce)

    monkeypatch.setattr(X25519PrivateKey, "generate", watched_key)
    monkeypatch.setattr(algorithms.ChaCha20, "__init__", watched_cipher)
    return found


def test_a_checkpoint_has_no_key_and_each_resumption_from_it_has_new_masks(
    site, undisturbed, secrets, tmp_path
):
    answer, _ = undisturbed
    copies = [tmp_path / "first", tmp_path / "second"]
    with Deployment(site) as deployment:
        wait = ask_and_freeze_midway(deployment.gather(checkpoint=tmp_path / "saved"))
        # These are the files as a crash of every party would leave them.
        for copy in copies:
            shutil.copytree(tmp_path / "saved", copy)
        before = deployment.restart_server()
        assert answer_of(wait()) == answer

    assert len(list(copies[0].glob("*.checkpoint"))) == len(DISPATCH.names)
    stored = b"".join(file.read_bytes() for file in tmp_path.glob("*/*"))
    assert all(len(keys) >= len(DISPATCH.names) for keys in secrets.values())
    # The files are not compressed, so a search of their bytes does find what they hold.
    assert struct.pack("<d", answer["g2"]["variables"]["p"]) in stored
    for key in set.union(*secrets.values()):
        assert key not in stored and key.hex().encode() not in stored

    records = []
    for copy in copies:
        with Deployment(site) as deployment:
            assert answer_of(deployment.gather(checkpoint=copy).solve()) == answer
        assert all(one.message.commit is not None for one in deployment.record.of_type(Begin))
        records.append(deployment.record)
    first, second = records
    assert epochs_of(first) == epochs_of(second)
    assert repeated(first, second) == repeated(before, first) == repeated(before, second) == set()
