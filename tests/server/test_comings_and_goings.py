"""Races in a control loop that the fault simulation has found, each as the few messages that make it."""

import pytest

from pushpull_net import load
from pushpull_net.agent.participant import Participant
from pushpull_net.engines.settings import resolve_settings
from tests.support.plants import plants
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Repeating
from topology_server.protocol.messages import Finish
from topology_server.protocol.solves import Absentees, Declined, History, Leave, Open, Ready, Unable

SCENARIO = load(plants())


def serving(connected, absent=(), **flags):
    settings = resolve_settings(SCENARIO.manifest, **flags)
    coordinator = Coordinator(SCENARIO.manifest, settings, Repeating(), 0.0, absent)
    for agent in connected:
        coordinator.joined(agent, 1, 0.0)
    return coordinator


def ask(coordinator, agent, slot, solve=1):
    coordinator.receive(agent, Ready(solve, is_resuming=False, slot=slot), 0.0)


def sent(coordinator, kind):
    return {agent: message for agent, message in coordinator.outbox if isinstance(message, kind)}


def test_an_agent_that_joins_before_the_slot_is_decided_is_awaited():
    coordinator = serving([0], absent=[2])
    ask(coordinator, 0, slot=7)  # The solve opens, since it has only to wait for agent 1 to connect.
    coordinator.joined(2, 1, 0.0)
    coordinator.joined(1, 1, 0.0)
    ask(coordinator, 1, slot=7)
    assert not sent(coordinator, Open) and list(coordinator.view().awaited) == [2]
    ask(coordinator, 2, slot=7)
    assert [opening.absent for opening in sent(coordinator, Open).values()] == [()] * 3


def test_a_refusal_counts_only_while_the_same_agents_are_present():
    coordinator = serving([0, 1], absent=[2])
    for agent in 0, 1:
        ask(coordinator, agent, slot=None)
    assert sent(coordinator, Open)[0].absent == (2,)
    coordinator.joined(2, 1, 0.0)
    ask(coordinator, 2, slot=None)
    assert sent(coordinator, Open)[0].absent == ()
    coordinator.receive(0, Unable(1, "two are too few", absent=(2,)), 0.0)
    assert not sent(coordinator, Finish)
    coordinator.receive(0, Unable(1, "its data is wrong", absent=()), 0.0)
    assert "its data is wrong" in sent(coordinator, Finish)[0].message


def test_a_slot_whose_agents_never_ask_again_does_not_hold_up_the_next():
    coordinator = serving([0, 1, 2], ask_wait=0.5, allow_absent=True)
    for agent, slot in enumerate([7, 8, 8]):
        ask(coordinator, agent, slot)
    coordinator.joined(0, 2, 0.0)  # The only agent of slot 7 has been restarted.
    coordinator.tick(1.6)
    assert [(result["slot"], result["reason"]) for result in coordinator.results] == [(7, "no_agents")]
    for now in (2.2, 2.5):
        coordinator.tick(now)
    assert [sent(coordinator, Open)[agent].slot for agent in (1, 2)] == [8, 8]


def test_a_request_with_no_slot_is_refused_while_a_slot_is_open():
    coordinator = serving([0], absent=[1, 2])
    ask(coordinator, 0, slot=7)
    coordinator.joined(0, 2, 0.0)  # It has been restarted, so no request with a slot stands.
    ask(coordinator, 0, slot=None)
    assert "no slot" in sent(coordinator, Declined)[0].reason and not coordinator.results


def test_an_outdated_list_of_absentees_is_replaced_at_the_agent_that_brought_it():
    """Agent 2 had left under the last server, and is the first to dial this one."""
    coordinator = serving([2, 0])
    coordinator.receive(0, History(moves=((2, 1),), solve=2, slot=2), 0.0)
    assert sent(coordinator, Absentees)[0] == Absentees(moves=((2, 2),))


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_lists_of_absentees_from_different_servers_are_merged(order):
    """Agent 0 has heard that agent 2 left and came back, and agent 1 only that it left."""
    heard = {0: ((2, 2),), 1: ((0, 4), (2, 1))}
    coordinator = serving([0, 1])
    for agent in order:
        coordinator.receive(agent, History(heard[agent], solve=2, slot=2), 0.0)
    assert coordinator.view().agents == ["up", "up", "down"]
    assert sent(coordinator, Absentees)[1] == Absentees(moves=((0, 4), (2, 2)))


def test_an_agent_keeps_what_a_new_server_has_yet_to_learn():
    participant = Participant(SCENARIO.parts["gas"], repeats=True, is_deployed=True)
    participant.from_server(Absentees(moves=((2, 2),)))
    participant.from_server(Absentees(moves=((0, 1), (2, 1))))
    participant.greet()
    assert participant.outbox.to_server == [History(moves=((0, 1), (2, 2)), solve=0, slot=None)]


def test_a_server_stays_up_for_agents_that_are_only_lost():
    coordinator = serving([0, 1, 2], allow_absent=True, agent_wait=1)
    ask(coordinator, 0, slot=None, solve=2)
    for agent in range(3):
        coordinator.left(agent, 0.0)
    coordinator.tick(1.5)
    assert coordinator.view().agents == ["absent"] * 3 and not coordinator.over
    coordinator.joined(0, 2, 1.5)
    coordinator.receive(0, Leave(), 1.5)
    assert coordinator.over
