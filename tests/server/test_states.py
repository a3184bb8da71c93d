"""Walks both tables of transitions, with the messages that a real server and a real agent would be sent."""

import contextlib
import random
import runpy

import networkx as nx
import pytest

from pushpull_net import load
from pushpull_net.agent.participant import Participant
from pushpull_net.agent.states import AGENT_TRANSITIONS, AgentTrigger
from pushpull_net.engines.settings import resolve_settings
from tests.support.common import ROOT
from tests.support.plants import plants
from topology_server.common.errors import ProtocolError
from topology_server.common.state_machine import IllegalTransition, StateMachine
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Driven, Once, Repeating
from topology_server.coordination.states import OPEN, SOLVE_TRANSITIONS, SolveState, SolveTrigger
from topology_server.protocol.messages import Begin, Finish, Halt, Poll, StateReport, Summary, Verdict
from topology_server.protocol.rounds import NextPhase, Request
from topology_server.protocol.solves import Final, Leave, Open, Ready, Unable

SCENARIO = load(plants())
AGENTS = range(len(SCENARIO.agents))
READY = Ready(solve=1, is_resuming=False)


class ServerWalk:
    """A coordinator, with the test in the place of its agents."""

    def __init__(self, mode=None, prepares=False, **flags):
        self.now = 0.0
        settings = resolve_settings(SCENARIO.manifest, **flags).model_copy(update={"prepares": prepares})
        self.coordinator = Coordinator(SCENARIO.manifest, settings, mode or Driven(repeats=False), self.now)
        for agent in AGENTS:
            self.coordinator.joined(agent, 1, self.now)

    @property
    def state(self):
        return self.coordinator._solve.state

    def latest(self, kind, field):
        sent = [
            getattr(message, field) for _, message in self.coordinator.outbox if isinstance(message, kind)
        ]
        return sent[-1] if sent else 0

    def say(self, message, agents=AGENTS):
        for agent in agents:
            self.coordinator.receive(agent, message, self.now)

    def report(self, agents=AGENTS):
        self.say(StateReport(self.latest(Halt, "view"), 0, 0, ()), agents)

    def want(self, kind, agents):
        self.say(Request(self.latest(Begin, "epoch"), (NextPhase(kind),)), agents)

    def conclude(self, status, reason=None):
        self.say(Verdict(self.latest(Begin, "epoch"), status, "", reason), [0])

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.coordinator.tick(self.now)

    def pull(self, trigger):
        match trigger:
            case SolveTrigger.OPENED:
                self.coordinator.open(self.now)
            case SolveTrigger.ALL_ASKED:
                self.say(READY)
            case SolveTrigger.ALL_REPORTED:
                self.report()
            case SolveTrigger.EPOCH_BROKEN:
                self.coordinator.joined(1, 1, self.now)
            case SolveTrigger.PREPARED:
                self.conclude(None)
            case SolveTrigger.METHOD_RETURNED:
                self.want("idle", [0])
                self.want("min", [1, 2])
            case SolveTrigger.CUT_SHORT:
                self.coordinator.interrupt(self.now)
            case SolveTrigger.ENDED:
                self.say(Unable(1, "its data is wrong"), [1])
            case SolveTrigger.MEASURED:
                self.report()
                self.conclude("round_limit")
            case SolveTrigger.FINALS_IN:
                self.say(Final(1))


class AgentWalk:
    """An agent, with the test in the place of its owner and its server."""

    def __init__(self):
        self.participant = Participant(SCENARIO.parts["gas"], repeats=True)

    @property
    def state(self):
        return self.participant._machine.state

    def pull(self, trigger):
        match trigger:
            case AgentTrigger.ASKED | AgentTrigger.OUTDATED:
                self.participant.ask()
            case AgentTrigger.OPENED:
                self.participant.from_server(Open(1, (), "paper"))
            case AgentTrigger.BEGUN:
                self.participant.from_server(Begin(1, 0, None, "paper", {}, 1e-6))
            case AgentTrigger.HALTED:
                self.participant.from_server(Halt(1))
            case AgentTrigger.ENDED:
                self.participant.from_server(Finish("interrupted", "", None, Summary(solve=1)))


def transitions(table):
    return [(state, trigger) for state, moves in table.items() for trigger in moves]


def way_to(goal, table):
    """The fewest triggers that lead from the first state to this one."""
    graph = nx.DiGraph()
    for state, trigger in transitions(table):
        graph.add_edge(state, table[state][trigger], trigger=trigger)
    states = nx.shortest_path(graph, next(iter(table)), goal)
    return [graph.edges[edge]["trigger"] for edge in zip(states, states[1:], strict=False)]


@pytest.fixture
def moves(monkeypatch):
    """Every (state, trigger) that any machine has moved by."""
    made = []
    move = StateMachine.move

    def recorded(machine, trigger):
        made.append((machine.state, trigger))
        move(machine, trigger)

    monkeypatch.setattr(StateMachine, "move", recorded)
    return made


@pytest.mark.parametrize(("state", "trigger"), transitions(SOLVE_TRANSITIONS))
def test_the_server_makes_each_move_of_its_table(moves, state, trigger):
    walk = ServerWalk(prepares=trigger is SolveTrigger.PREPARED)
    # On a shorter way the server would pass through these at once, with no point to measure and nobody to tell.
    through_an_epoch = way_to(SolveState.RUNNING, SOLVE_TRANSITIONS)
    ways = {
        SolveState.MEASURING: [*through_an_epoch, SolveTrigger.CUT_SHORT],
        SolveState.FINISHING: [*through_an_epoch, SolveTrigger.ENDED],
    }
    for step in ways.get(state) or way_to(state, SOLVE_TRANSITIONS):
        walk.pull(step)
    assert walk.state is state
    moves.clear()
    walk.pull(trigger)
    assert moves[0] == (state, trigger)


@pytest.mark.parametrize(("state", "trigger"), transitions(AGENT_TRANSITIONS))
def test_the_agent_makes_each_move_of_its_table(state, trigger):
    walk = AgentWalk()
    for step in way_to(state, AGENT_TRANSITIONS):
        walk.pull(step)
    assert walk.state is state
    walk.pull(trigger)
    assert walk.state is AGENT_TRANSITIONS[state][trigger]


@pytest.mark.parametrize(
    ("table", "triggers"), [(SOLVE_TRANSITIONS, SolveTrigger), (AGENT_TRANSITIONS, AgentTrigger)]
)
def test_every_other_move_is_refused(table, triggers):
    assert set(table) == set(type(next(iter(table))))
    for state in table:
        machine = StateMachine(table)
        for step in way_to(state, table):
            machine.move(step)
        for trigger in set(triggers) - set(table[state]):
            with pytest.raises(IllegalTransition, match=f"{trigger.name} .* {state.name}"):
                machine.move(trigger)
            assert machine.state is state


def test_no_order_of_messages_leads_the_server_off_its_table(moves):
    for seed in range(300):
        rng = random.Random(seed)
        mode = rng.choice([Once(), Repeating(), Driven(repeats=True)])
        walk = ServerWalk(
            mode, prepares=seed % 3 == 0, allow_absent=rng.random() < 0.3, agent_wait=5, join_wait=5, rounds=3
        )
        for _ in range(40):
            if isinstance(mode, Driven) and walk.state not in OPEN:
                walk.pull(SolveTrigger.OPENED)
            with contextlib.suppress(ProtocolError):
                disturb(walk, rng)
    assert set(moves) == set(transitions(SOLVE_TRANSITIONS))


def disturb(walk, rng):
    """Does something that agents or an operator might, whether or not it is due."""
    coordinator = walk.coordinator
    one = rng.choice(AGENTS)
    usual = [trigger for trigger in SolveTrigger if trigger is not SolveTrigger.OPENED]
    actions = [
        *[lambda: walk.pull(rng.choice(usual))] * 3,
        *[lambda: walk.say(READY), walk.report] * 4,
        lambda: walk.report([one]),
        lambda: walk.want(rng.choice(["idle", "min", "end", "push-pull"]), rng.choice([AGENTS, [one]])),
        lambda: walk.conclude(*rng.choice([("optimal",), ("round_limit", "stalled"), (None,)])),
        lambda: walk.say(Leave(), [one]),
        lambda: walk.wait(rng.choice([1, 6])),
        lambda: coordinator.left(one, walk.now),
        lambda: coordinator.join(one, walk.now),
        lambda: coordinator.write_off([one], "it has exited", walk.now),
    ]
    rng.choice(actions)()


def test_no_order_of_messages_leads_an_agent_off_its_table(moves):
    rng = random.Random(0)
    walk = AgentWalk()
    participant = walk.participant
    actions = [
        *[lambda: walk.pull(rng.choice(list(AgentTrigger)))] * 6,
        lambda: participant.from_server(Open(1, (0,), "paper")),
        lambda: participant.from_server(Begin(1, 0, None, "no such method", {}, 1e-6)),
        lambda: participant.from_server(Poll()),
        lambda: participant.give_up(Finish("interrupted", "")),
    ]
    for _ in range(300):
        rng.choice(actions)()
    assert set(moves) == set(transitions(AGENT_TRANSITIONS))


def test_the_manual_draws_both_tables_as_they_are():
    script = runpy.run_path(str(ROOT / "scripts" / "draw_states.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert page == script["redrawn"](page), "run python scripts/draw_states.py"
    assert "HALTING --> RUNNING" in page and "ASKING --> OPEN" in page
