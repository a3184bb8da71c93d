"""The states of an agent, and every move between them. docs/internals.md draws this table."""

from enum import Enum

from topology_server.common.state_machine import StateMachine


class AgentState(Enum):
    IDLE = "It has not asked for a solve, or has been told the ending of the last."
    ASKING = (
        "It has sent `Ready`, and waits to hear who else is present. Its data and its slot can still change."
    )
    OPEN = "It has compiled its problem among those present, and is between epochs."
    RUNNING = "Its method runs in an epoch."


class AgentTrigger(Enum):
    ASKED = "its owner asks for a solve"
    OPENED = "Open"
    BEGUN = "Begin"
    HALTED = "Halt, or anything else that ends the epoch"
    OUTDATED = "other agents, method or request"
    ENDED = "Finish, Declined, or it gives up"


AGENT_TRANSITIONS: dict[AgentState, dict[AgentTrigger, AgentState]] = {
    AgentState.IDLE: {
        AgentTrigger.ASKED: AgentState.ASKING,
    },
    AgentState.ASKING: {
        AgentTrigger.OPENED: AgentState.OPEN,
        AgentTrigger.ENDED: AgentState.IDLE,
    },
    AgentState.OPEN: {
        AgentTrigger.BEGUN: AgentState.RUNNING,
        AgentTrigger.OUTDATED: AgentState.ASKING,
        AgentTrigger.ENDED: AgentState.IDLE,
    },
    AgentState.RUNNING: {
        AgentTrigger.HALTED: AgentState.OPEN,
    },
}

AgentMachine = StateMachine[AgentState, AgentTrigger]
