"""A state machine that follows a table of transitions. The server's solve and the agent each have one."""

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

State = TypeVar("State", bound=Enum)
Trigger = TypeVar("Trigger", bound=Enum)


class IllegalTransition(Exception):
    """This is our own mistake. No message from a peer, however wrong, may lead to it."""


class StateMachine(Generic[State, Trigger]):
    """`transitions[state][trigger]` is the next state. The machine starts in the table's first state."""

    def __init__(self, transitions: Mapping[State, Mapping[Trigger, State]]) -> None:
        self.state = next(iter(transitions))
        self._transitions = transitions

    def move(self, trigger: Trigger) -> None:
        allowed = self._transitions[self.state]
        if trigger not in allowed:
            raise IllegalTransition(f"{trigger.name} cannot happen in the state {self.state.name}")
        self.state = allowed[trigger]
