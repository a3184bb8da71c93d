"""Reduces and broadcasts, driven by small programs on the simulator: their answers, and what they send."""

from collections import Counter

import numpy as np
import pytest

from pushpull_net import load
from pushpull_net.agent import core
from pushpull_net.agent.exchanges.reduce import ReduceExchange
from pushpull_net.engines.settings import resolve_settings
from pushpull_net.engines.simulator import SERVER, Simulation
from pushpull_net.methods.base.program import AllReduceMin, Broadcast, Ending, Reduce, Sparse
from pushpull_net.methods.newton import NewtonSolver
from topology_server.common.errors import ProtocolError
from topology_server.protocol.rounds import Plan, Route, Share

AGENTS, TRIPS = 12, 4
WIDTH = AGENTS - 1
DONE = Ending("optimal", "Done.")
NETWORKS = [
    {"kind": "ring"},
    {"kind": "random"},
    {"kind": "random", "period": "inf"},
    {"kind": "exponential"},
    {"kind": "coupling"},
]


def chain(network):
    """Row i ties agent i to agent i + 1."""
    agents = {f"a{i}": {"variables": {"x": {}}, "minimize": "square(x)", "terms": {}} for i in range(AGENTS)}
    for row in range(WIDTH):
        agents[f"a{row}"]["terms"][f"r{row}"], agents[f"a{row + 1}"]["terms"][f"r{row}"] = "x", "-x"
    rows = {f"r{row}": {"sense": "=="} for row in range(WIDTH)}
    return load({"constraints": rows, "agents": agents, "network": network})


@pytest.fixture
def run(monkeypatch):
    """Runs `program(problem)` in place of a method, and returns the result and every message."""

    def running(program, network=NETWORKS[1], **flags):
        def make_solver(name, problem, options, tol, allow_code, repair, gap):
            solver = NewtonSolver(problem, options, tol)
            solver.run = lambda rewound: program(problem)
            return solver

        monkeypatch.setattr(core, "make_solver", make_solver)
        scenario, messages = chain(network), []
        simulation = Simulation(scenario, resolve_settings(scenario.manifest, method="newton", **flags))
        simulation.tap = lambda *delivery: messages.append(delivery)
        return simulation.run(), messages

    return running


def sums_by_row(problem):
    """Each agent adds its number to its rows, and learns their sums. A wrong one fails the run."""
    own = np.array([row for row in (problem.index - 1, problem.index) if 0 <= row < WIDTH])
    for trip in range(1, TRIPS + 1):
        terms = Sparse(own, np.full((len(own), 1), float(trip * problem.index)))
        sums = yield Reduce(np.array([trip]), np.array([problem.index]), True, [terms])
        if sums is None:
            values, table = yield Broadcast(np.zeros(2), np.zeros((0, 1)))
        else:
            values, table = yield Broadcast(np.append(sums.total, sums.peak), sums.sparse[0].values)
        assert values.tolist() == [trip * AGENTS, AGENTS - 1]
        assert table[:, 0].tolist() == (trip * (2 * problem.positions + 1)).tolist()
    assert (yield AllReduceMin([problem.index + 1])) == [1]
    return DONE


def of_kind(messages, kind):
    return [(sender, receiver, message) for sender, receiver, message in messages if type(message) is kind]


@pytest.mark.parametrize("network", NETWORKS, ids=str)
def test_each_agent_sends_once_in_a_reduce_and_hears_once_in_a_broadcast(run, network):
    result, messages = run(sums_by_row, network)
    assert result["status"] == "optimal", result["message"]
    shares = of_kind(messages, Share)
    ends = Counter((share.phase, target if share.phase % 2 else source) for source, target, share in shares)
    assert ends == {(phase, agent): 1 for phase in range(2 * TRIPS) for agent in range(1, AGENTS)}
    assert all(share.payload for *_, share in shares)
    assert result["messages"] == {"sent": len(shares), "lost": 0}
    assert result["bytes"] == sum(len(share.payload) for *_, share in shares)
    graph = Simulation(
        scenario := chain(network), resolve_settings(scenario.manifest)
    ).coordinator.schedule.graph
    assert all((source, target) in graph(share.round) for source, target, share in shares)


def test_a_reduce_and_its_broadcast_take_one_word_from_the_server(run):
    _, messages = run(sums_by_row)
    routes = Counter(receiver for _, receiver, _ in of_kind(messages, Route))
    assert set(routes.values()) == {TRIPS + 1}  # the first broadcast waits to learn the root's positions


def test_an_agent_gets_only_the_rows_that_it_uses_or_relays(run):
    _, messages = run(sums_by_row, {"kind": "coupling"})
    sizes = {target: len(share.payload) for _, target, share in of_kind(messages, Share) if share.phase == 1}
    assert [sizes[agent] for agent in range(2, AGENTS)] == [
        8 * (3 + 2 * (AGENTS - agent)) for agent in range(2, AGENTS)
    ]


def test_pacing_changes_no_round(run):
    """A paced run returns to the server after every round."""
    quick, paced = run(sums_by_row), run(sums_by_row, pace=1000)
    assert len(of_kind(paced[1], Route)) > 2 * len(of_kind(quick[1], Route))
    crossings = [
        sorted((share.round, source, target, share.payload) for source, target, share in of_kind(sent, Share))
        for _, sent in (quick, paced)
    ]
    assert crossings[0] == crossings[1]


@pytest.mark.parametrize("network", NETWORKS, ids=str)
@pytest.mark.parametrize("fault", ["drop probability=0.3", "flap probability=0.3 burst=3"])
def test_the_sums_are_exact_under_faults(run, network, fault):
    result, _ = run(sums_by_row, network, faults=[fault])
    assert result["status"] == "optimal", result["message"]
    assert (result["messages"]["lost"] > 0) == fault.startswith("drop")


@pytest.mark.parametrize("phase", range(2, 6))
@pytest.mark.parametrize("place", [0, WIDTH // 2, WIDTH - 1])
def test_a_share_that_vanishes_unannounced_is_sent_again(run, monkeypatch, phase, place):
    post, count = Simulation._post, Counter()

    def lossy(self, sender, receiver, message):
        if isinstance(message, Share):
            count[message.phase] += 1
            if (message.phase, count[message.phase]) == (phase, place + 1):
                return
        post(self, sender, receiver, message)

    monkeypatch.setattr(Simulation, "_post", lossy)
    result, _ = run(sums_by_row)
    assert result["status"] == "optimal", result["message"]
    assert result["messages"]["lost"] == 1


@pytest.mark.parametrize(
    ("last_word", "status", "words"),
    [
        (lambda: Ending("infeasible", "It is over."), "infeasible", "It is over."),
        (lambda: 1 / 0, "agent_lost", "ZeroDivisionError"),
    ],
)
def test_the_root_may_end_the_run_where_the_others_expect_a_broadcast(run, last_word, status, words):
    def program(problem):
        if (yield Reduce(np.ones(1))):
            return last_word()
        yield Broadcast(np.zeros(1))
        raise AssertionError("nothing was broadcast")

    result, _ = run(program)
    assert result["status"] == status and words in result["message"]
    assert result["virtual_seconds"] < 0.1


def test_a_root_that_is_out_of_step_is_found_out(run):
    def program(problem):
        yield Reduce(np.ones(1)) if (yield Reduce(np.ones(1))) else Broadcast(np.zeros(1))
        return DONE

    result, _ = run(program)
    assert result["status"] == "agent_lost" and "a0" in result["message"]


def test_the_server_sees_no_number_of_a_reduce_or_a_broadcast(run):
    def program(problem):
        sums = yield Reduce(np.array([secret]))
        yield Broadcast(sums.total if sums else np.zeros(1))
        return DONE

    secret = 0.123456
    _, messages = run(program)
    for number in (secret, AGENTS * secret):
        forms = repr(number)[:7], repr(np.float64(number).tobytes()[2:])[2:-1]
        seen = {SERVER in parties for *parties, message in messages if any(f in repr(message) for f in forms)}
        assert seen == {False}


def exchange(keys):
    values = np.arange(5.0 * len(keys)).reshape(-1, 5)
    return ReduceExchange(Reduce(np.ones(1), sparse=[Sparse(keys, values)]), 2, False), values


@pytest.mark.parametrize(
    ("keys", "most_integers"),
    [(np.r_[1:300], 0), (np.r_[0:100, 2**40 : 2**40 + 100], 4), (np.r_[0:600:3], 200), (np.r_[:0], 0)],
)
def test_runs_of_keys_travel_in_short_form(keys, most_integers):
    sender, values = exchange(keys)
    (payload,) = sender.send(Plan((0,)))
    sender.check(payload)
    (part,) = sender.unpack(payload).sparse
    assert np.array_equal(part.keys, keys) and np.array_equal(part.values, values)
    assert len(payload) == 8 * (4 + most_integers + values.size)


@pytest.mark.parametrize("counts", [(2**62, 0), (100, 1), (100, 101), (99, 2), (-1, -1)])
def test_a_share_whose_counts_are_false_is_refused(counts):
    sender, _ = exchange(np.r_[:100])
    (payload,) = sender.send(Plan((0,)))
    with pytest.raises(ProtocolError):
        sender.check(np.array(counts, "<i8").tobytes() + payload[16:])
