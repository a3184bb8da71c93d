"""Prints a result, for a person or as JSON, and gives its exit code."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TextIO

import click

from pushpull_net.model.summary import GAP_FORMAT, at_most, format_value, lay_out, private_values
from topology_server.common.errors import list_briefly
from topology_server.protocol.messages import SOLVED


def exit_code(status: str) -> int:
    if status in SOLVED:
        return 0
    return 130 if status == "interrupted" else 1


def print_result(result: Mapping[str, Any], as_json: bool, out: TextIO, said: Collection[str] = ()) -> None:
    """`said` are the notes that were shown as warnings before the run."""
    for note in result["notes"]:
        if note not in said:
            click.echo(f"note: {note}", err=True)
    click.echo(json.dumps(result, allow_nan=False) if as_json else lay_out(_sections(result)), out)


def _sections(result: Mapping[str, Any]) -> dict[str, Sequence[str]]:
    agents = len(result["agents"])
    noun = "agent" if agents == 1 else "agents"
    because = f", because {result['method_reason']}" if result["method_reason"] else ""
    colour = "green" if result["status"] in SOLVED else "red"
    residuals = (f"{name} {value:.1e}" for name, value in result["residuals"].items() if value is not None)
    return {
        "Solve": [f"{result['solve']:,}"] if "solve" in result else [],
        "Slot": [str(result["slot"])] if "slot" in result else [],
        "Absent": [list_briefly(result["absent"])] if result["absent"] else [],
        "Method": [result["method"] + because],
        "Objective": [format_value(result["objective"])],
        "Bound": [format_value(result["bound"])] if result["bound"] is not None else [],
        "Gap": [format(result["gap"], GAP_FORMAT)] if result["gap"] is not None else [],
        "Variables": _assignments(result["variables"]),
        "Private": _assignments(private_values(result)),
        "Multipliers": _assignments(result["multipliers"]),
        "Dual radius": [format_value(result["dual_radius"])] if result["dual_radius"] is not None else [],
        "Residuals": [", ".join(residuals) or "unknown"],
        "Rounds": [f"{result['rounds']:,} in {result['seconds']:.2f} s, by {agents:,} {noun}"],
        "Messages": [f"{result['messages']['sent']:,} sent, {result['messages']['lost']:,} lost"],
        "Ending": [result["message"]],
        "Reason": [result["reason"]] if result["reason"] else [],
        # The status stays the last word of the summary, where a script may look for it.
        "Status": [click.style(result["status"], fg=colour, bold=True)],
    }


def _assignments(values: Mapping[str, Any]) -> list[str]:
    return at_most([f"{name} = {format_value(value)}" for name, value in values.items()])
