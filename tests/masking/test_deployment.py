"""Masked deployments of each kind, and what an agent refuses when its server is careless or dishonest."""

import json
from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

import pushpull_net
from benchmarks.problems.dispatch import Dispatch
from pushpull_net.agent.masking.keys import EpochKeys
from tests.masking.support import (
    Agreed,
    Deployment,
    Split,
    assert_dispatched,
    assert_masked,
)
from tests.owners.support import AGREEMENT, LOOPBACK, solve_together
from tests.support.common import run_cli
from tests.support.network import processes
from tests.support.plants import assert_dispatched as assert_plants_dispatched
from tests.support.plants import plants
from topology_server.protocol.masks import PeerKey, SignedKey
from topology_server.protocol.messages import Begin
from topology_server.protocol.rounds import Done, Request, Share
from topology_server.protocol.solves import Open, Unable
from topology_server.transport.credentials import SERVER

DISPATCH = Dispatch(4)
MASKED = DISPATCH.scenario() | {"masked": True}
G1, G2, G3, G4 = range(4)


def with_neutral_agent(scenario):
    return scenario | {"agents": {"neutral": {}} | scenario["agents"]}


def roots_of(record):
    """Those who were sent partial sums, and sent none."""
    sums = record.partial_sums()
    return {one.receiver for one in sums} - {one.sender for one in sums}


def assert_refused(results, *words):
    """Every owner is told the cause."""
    for result in results.values():
        assert result.status == "agent_lost", result.message
        assert all(word in result.message for word in words), result.message


# Deployments that solve


@pytest.mark.parametrize("insecure", [False, True], ids=["tls", "insecure"])
@pytest.mark.parametrize("kind", [Agreed, Split])
def test_a_deployment_is_masked_and_signs_its_keys_under_tls(tmp_path, kind, insecure):
    with Deployment(kind(tmp_path, MASKED), insecure) as deployment:
        assert_dispatched(DISPATCH, deployment.gather().solve())
    assert_masked(deployment.record)
    keys = deployment.record.signed_keys()
    assert [bool(keys[agent].signature) for agent in range(4)] == [not insecure] * 4


def test_a_neutral_first_agent_with_no_part_is_the_root(tmp_path):
    site = Agreed(tmp_path, with_neutral_agent(MASKED))
    with Deployment(site) as deployment:
        assert_dispatched(DISPATCH, deployment.gather().solve())
    assert_masked(deployment.record)
    assert roots_of(deployment.record) == {0}


def test_the_commands_split_and_serve_a_masked_scenario(tmp_path):
    scenario = tmp_path / "plants.json"
    scenario.write_text(json.dumps(plants(masked=True)))
    split = tmp_path / "split"
    assert run_cli("split", scenario, "--out", split).returncode == 0
    assert json.loads((split / "server" / "manifest.json").read_text())["masked"] is True
    for name in plants()["agents"]:
        assert "masked = true" in (split / name / "problem.toml").read_text().splitlines()

    with processes() as start:
        server = start("serve", split / "server", "--listen", LOOPBACK, "--json")
        address = server.says(r"Listening on (\S+) with mutual TLS")[1]
        hydro = start("agent", split / "hydro", "--server", address, "--listen", LOOPBACK, "--json")
        with (
            pushpull_net.connect(split / "coal", address, listen=LOOPBACK) as coal,
            pushpull_net.connect(split / "gas", address, listen=LOOPBACK) as gas,
        ):
            for result in solve_together([coal, gas]).values():
                assert_plants_dispatched(result)
        assert_plants_dispatched(hydro.ends())
        result = server.ends()
    assert_plants_dispatched(result)
    assert "masks" in result["method_reason"]


def test_the_engine_tcp_gives_the_same_masked_answer_under_loss_and_a_crash(tmp_path):
    scenario = tmp_path / "dispatch.json"
    scenario.write_text(json.dumps(DISPATCH.scenario()))
    faults = (
        "--fault",
        "drop probability=0.3",
        "--fault",
        "crash agent=g3 from_round=25 restart_after_s=0.1",
    )
    run = run_cli(
        "run", scenario, "--masked", "--engine", "tcp", *faults, "--json", "--out", tmp_path / "run"
    )
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert result["messages"]["lost"] > 0.1 * result["messages"]["sent"]
    assert "agent_up" in (tmp_path / "run" / "events.csv").read_text()

    # Sums of integers do not depend on their order. A plain run takes other steps, and so ends elsewhere.
    masked, plain = (pushpull_net.solve(scenario, engine="sim", masked=masked) for masked in (True, False))
    assert result["status"] == "optimal"
    assert result["objective"] == masked.objective != plain.objective
    assert result["objective"] == pytest.approx(DISPATCH.optimum, rel=1e-5)


def test_in_a_control_loop_the_first_agent_that_is_present_is_the_root(tmp_path):
    site = Agreed(tmp_path, with_neutral_agent(plants(masked=True)))
    neutral, coal = 0, 1

    def solve(root, absent=(), **costs):
        for name, result in deployment.solve().items():
            if name != "neutral":
                assert_plants_dispatched(result, absent=absent, **costs)
        record = deployment.new_record()
        assert_masked(record)
        assert roots_of(record) == {root}

    with Deployment(site) as deployment:
        deployment.gather()
        solve(root=neutral)
        deployment.leave("neutral")
        deployment.agents["gas"].update(cost=3)
        solve(root=coal, absent=["neutral"], gas=3)
        deployment.connect("neutral")
        deployment.leave("coal")
        solve(root=neutral, absent=["coal"], gas=3)


# What an agent refuses, whatever its server asks


@pytest.fixture(scope="module")
def agreed(tmp_path_factory):
    return Agreed(tmp_path_factory.mktemp("owners"), MASKED)


def assert_nothing_was_sent(record):
    """No agent has even asked for a phase, so the server has no value or code either."""
    assert record.of_type(Open)
    assert not record.of_type(Share) and not record.of_type(Request | Done)


@pytest.mark.parametrize(
    ("order", "change", "cause"),
    [
        (Open, {"masked": False}, "its file says masked = true, and the server's does not"),
        (Open, {"method": "paper"}, "method paper cannot run with masks"),
        (Begin, {"method": "paper"}, "method paper cannot run with masks"),
        (Begin, {"method": "fixed", "task": "measure"}, "method fixed cannot run with masks"),
    ],
)
def test_an_agent_refuses_an_order_that_would_unmask_it(agreed, order, change, cause):
    with Deployment(agreed) as deployment:
        deployment.rewrite = lambda _, message: (
            replace(message, **change) if type(message) is order else message
        )
        assert_refused(deployment.gather().solve(), cause)
        assert_nothing_was_sent(deployment.new_record())

        # The same agents solve when the server's orders are left as they are.
        deployment.rewrite = lambda _, message: message
        assert_dispatched(DISPATCH, deployment.solve())
        assert deployment.record.of_type(Share)


def test_an_agent_of_a_split_refuses_a_server_whose_manifest_has_lost_the_masks(tmp_path):
    site = Split(tmp_path, MASKED)
    file = tmp_path / "server" / "manifest.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"masked": False}))
    with Deployment(site) as deployment:
        assert_refused(deployment.gather().solve(), "its file says masked = true, and the server's does not")
    assert_nothing_was_sent(deployment.record)


def test_an_agent_refuses_a_solve_among_fewer_than_three(tmp_path):
    with Deployment(Agreed(tmp_path, plants(masked=True)), absent=["hydro"]) as deployment:
        assert_refused(deployment.gather().solve(), "fewer than 3 agents", "only 2 are present")
        assert_nothing_was_sent(deployment.new_record())

        deployment.connect("hydro")
        for result in deployment.solve().values():
            assert_plants_dispatched(result)
        assert_masked(deployment.record)


@pytest.mark.parametrize("insecure", [False, True], ids=["tls", "insecure"])
@pytest.mark.parametrize("unmasked", ["server", "g2"])
def test_agreements_that_differ_only_in_masked_are_refused_at_the_door(tmp_path, unmasked, insecure):
    site = Agreed(tmp_path, MASKED)
    file = tmp_path / unmasked / AGREEMENT
    agreement = json.loads(file.read_text())
    del agreement["masked"]
    file.write_text(json.dumps(agreement))
    with (
        Deployment(site, insecure) as deployment,
        pytest.raises(pushpull_net.InputError, match="the agreements at the two ends differ in masked;"),
    ):
        deployment.connect("g2")
    assert [type(one.message).__name__ for one in deployment.record] == ["Join", "Refusal"]


# A server that passes on false keys


@pytest.fixture(scope="module", params=[Agreed, Split])
def site(request, tmp_path_factory):
    return request.param(tmp_path_factory.mktemp("site"), MASKED)


def earlier_key(site, absent=()):
    """g2's signed key for the first epoch of another deployment, which a limit of one round keeps short."""
    with Deployment(site, absent=absent, rounds=1) as deployment:
        deployment.gather().solve()
    (_, first), *_ = (request for request in deployment.record.requests("keys") if request[0].sender == G2)
    return first.mask_terms.key


def solve_with_false_key(deployment, forge):
    """In the place of g2's key, the server passes g3 what `forge` makes from all the true ones."""

    def rewrite(receiver, message):
        if isinstance(message, PeerKey) and (message.peer, receiver) == (G2, G3):
            return replace(message, key=forge(deployment.record.signed_keys()))
        return message

    deployment.rewrite = rewrite
    return deployment.gather().solve()


def assert_false_key_is_refused(deployment, forge):
    results = solve_with_false_key(deployment, forge)
    assert_refused(results, "Agent g3", "key that the server passed on for g2 is not signed by that agent")
    record = deployment.new_record()
    assert not record.of_type(Share)
    assert G3 not in {one.sender for one, _ in record.requests("masked-min")}


def test_a_key_that_the_server_has_swapped_is_refused_by_name(site):
    own_key = X25519PrivateKey.generate().public_key().public_bytes_raw()
    with Deployment(site) as deployment:
        assert_false_key_is_refused(deployment, lambda keys: replace(keys[G2], public_key=own_key))
        assert_false_key_is_refused(deployment, lambda keys: SignedKey(own_key))
        assert_false_key_is_refused(deployment, lambda keys: keys[G4])

        assert_dispatched(DISPATCH, solve_with_false_key(deployment, lambda keys: keys[G2]))
        of_last_epoch = deployment.record.signed_keys()[G2]
        deployment.new_record()
        assert_false_key_is_refused(deployment, lambda keys: of_last_epoch)


def test_a_key_that_the_server_has_signed_itself_is_refused_by_name(site, monkeypatch):
    """The server has a certificate from the same issuer. Here g2 signs the right words with the server's key."""
    _, credentials = site.server(insecure=False)
    make_keys = EpochKeys.__init__

    def with_servers_signature(keys, place, present, names, epoch, tls):
        if place == G2:
            tls = replace(tls, identity=credentials.tls.identity)
        make_keys(keys, place, present, names, epoch, tls)

    monkeypatch.setattr(EpochKeys, "__init__", with_servers_signature)
    with Deployment(site) as deployment:
        assert_refused(deployment.gather().solve(), "passed on for g2 is not signed by that agent")
    assert not deployment.record.of_type(Share)


def test_a_key_that_was_signed_for_other_agents_is_refused_by_name(site):
    among_three = earlier_key(site, absent=["g4"])
    with Deployment(site) as deployment:
        assert_false_key_is_refused(deployment, lambda keys: among_three)


def test_a_key_from_another_split_or_agreement_is_refused_by_name(site, tmp_path):
    of_namesake = earlier_key(type(site)(tmp_path, MASKED))
    with Deployment(site) as deployment:
        assert_false_key_is_refused(deployment, lambda keys: of_namesake)


def test_an_old_key_for_the_same_agents_and_epoch_ends_the_solve_with_no_answer(site):
    """Its signature holds, which shows that the keys of the two tests above are refused for their own causes."""
    replayed = earlier_key(site)
    with Deployment(site) as deployment:
        assert_refused(
            solve_with_false_key(deployment, lambda keys: replayed), "masks of a sum did not cancel"
        )


# The text of an error

PLANTED = "731.4159265"


class Wear:
    """A Python term that fails once it is told to, and so passes the checks that `connect` makes."""

    is_broken = False

    def value(self, x):
        if self.is_broken:
            raise ValueError(f"the boiler's limit is {PLANTED}")
        return np.cosh(x / 20)

    def gradient(self, x):
        return np.sinh(x / 20) / 20


# When an agent has left, the others compile their parts anew, and the term fails in that and not in a step.
@pytest.mark.parametrize("leavers", [[], ["g4"]], ids=["in a step", "in compiling"])
@pytest.mark.parametrize("masked", [True, False], ids=["masked", "plain"])
def test_the_text_of_an_error_in_a_python_term_leaves_only_an_unmasked_agent(
    tmp_path, caplog, masked, leavers
):
    wear = Wear()
    part = MASKED["agents"]["g2"]
    part = part | {"functions": {"wear": wear}, "minimize": f"{part['minimize']} + wear(p)"}
    with Deployment(Agreed(tmp_path, MASKED | {"masked": masked})) as deployment:
        deployment.connect("g2", part=part, allow_code=True)
        assert {result.status for result in deployment.gather().solve().values()} == {"optimal"}
        wear.is_broken = True
        for name in leavers:
            deployment.leave(name)
        results = deployment.solve()

    assert_refused(results, "g2")
    assert bool(deployment.record.of_type(Unable)) == bool(leavers)
    senders = {one.sender for one in deployment.record if PLANTED.encode() in one.content}
    assert senders == (set() if masked else {G2, SERVER})
    if masked:
        assert_refused(results, "only its own log has the cause")
        (line,) = (line for line in caplog.messages if PLANTED in line)
        assert line.startswith("g2: ") and "wear.value raised ValueError" in line
