"""Writes the state diagrams of docs/internals.md from the tables of transitions.

python scripts/draw_states.py
"""

import re
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import Any

from pushpull_net.agent.states import AGENT_TRANSITIONS
from topology_server.coordination.states import SOLVE_TRANSITIONS

PAGE = Path(__file__).resolve().parents[1] / "docs" / "internals.md"
TABLES: dict[str, Mapping[Any, Mapping[Any, Any]]] = {
    "SOLVE_TRANSITIONS": SOLVE_TRANSITIONS,
    "AGENT_TRANSITIONS": AGENT_TRANSITIONS,
}


def described(transitions: Mapping[Enum, Mapping[Enum, Enum]]) -> str:
    """A Mermaid diagram with an arrow for each transition, and a table of what each state means."""
    lines = ["```mermaid", "stateDiagram-v2", f"    [*] --> {next(iter(transitions)).name}"]
    for state, moves in transitions.items():
        lines += [f"    {state.name} --> {target.name}: {trigger.value}" for trigger, target in moves.items()]
    lines += ["```", "", "| State | Meaning |", "|---|---|"]
    lines += [f"| `{state.name}` | {state.value} |" for state in transitions]
    return "\n".join(lines)


def redrawn(page: str) -> str:
    """The page, with each diagram written afresh between its two markers."""
    for name, transitions in TABLES.items():
        opening = f"<!-- scripts/draw_states.py writes this from {name}. -->"
        closing = "<!-- End of what it writes. -->"
        before, _, after = re.split(f"{re.escape(opening)}(.*?){re.escape(closing)}", page, flags=re.DOTALL)
        page = f"{before}{opening}\n{described(transitions)}\n\n{closing}{after}"
    return page


if __name__ == "__main__":
    PAGE.write_text(redrawn(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
