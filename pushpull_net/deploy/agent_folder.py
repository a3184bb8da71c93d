"""An agent's folder. Its owner may edit their own costs in it, but not what all agents declare alike."""

import hashlib
from functools import lru_cache
from pathlib import Path
from typing import Any

from pushpull_net.deploy.party import Party, read_party
from pushpull_net.model.compiler.layout import Layout, declared_values
from pushpull_net.model.compiler.part import AgentPart, pack_values
from pushpull_net.model.part_files import read_part
from topology_server.common.errors import InputError


def read_agent_part(folder: Path) -> tuple[Party, AgentPart]:
    party = read_party(folder, "agent")
    part = read_part(folder)
    require_common(party, part)
    return party, part


def require_common(party: Party, part: AgentPart) -> None:
    if party.common != (_format_1_digest(part) if party.format == 1 else common_digest(part)):
        raise InputError(
            f"{part.origin}: the agents' names, [variables] or [constraints] have changed since the split. "
            "All agents must declare those alike, so change them in the scenario and split it again"
        )


def common_digest(part: AgentPart) -> str:
    """Agents that differed in any of this would each be solving another problem."""
    inputs = {name: part.common_data.get(name) for name in sorted(part.layout.inputs)}
    return _digest([part.index, _agents_digest(part.agents), _layout_digest(part.layout), inputs])


def _format_1_digest(part: AgentPart) -> str:
    return _digest([part.index, part.agents, *declared_values(part.layout)])


@lru_cache(maxsize=1)  # worked out once for all the folders of a split
def _agents_digest(agents: tuple[str, ...]) -> str:
    return _digest(agents)


@lru_cache(maxsize=1)
def _layout_digest(layout: Layout) -> str:
    """A formula stands for its value, whose last digits vary with the machine."""
    shared, coupled = declared_values(layout)
    coupled = [(name, *rest, layout.formulas.get(name, rhs)) for name, *rest, rhs in coupled]
    return _digest([layout.width, layout.shared_size, layout.firsts, shared, coupled])


def _digest(values: Any) -> str:
    return hashlib.sha256(pack_values(values)).hexdigest()[:32]
