"""What `pushpull check` shows about a scenario, as plain JSON values and as text, and a result's values as text."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pushpull_net.model.compiler.layout import Variable
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.retention import retainable_columns
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.declarations import Source
from pushpull_net.model.networks import LoadedNetwork
from pushpull_net.model.public_constants import public_constants
from pushpull_net.model.validation.arrays import is_sparse
from pushpull_net.model.validation.locations import UNNAMED_AGENT, quoted
from topology_server.common.blocks import Block, total_length
from topology_server.common.errors import list_briefly
from topology_server.config.manifest import Manifest
from topology_server.network.graphs import build_schedule

TEXT_WIDTH = 105  # With its title, a row then fits 120 columns.
GAP_FORMAT = ".3g"  # A gap is shown as a fraction, as --gap takes it.
_MOST_LISTED = 24  # agents, variables or constraints in the text; the JSON has all
_LONGEST_COST = 100  # characters
_SHOWN_ENTRIES = 6  # These fit on one line.


@dataclass(frozen=True)
class Provenance:
    """How the scenario's files were read, and what in them is doubtful."""

    source: Source
    network: LoadedNetwork
    warnings: list[str]


class Loaded(Protocol):
    """A `Scenario`, whose module imports this one."""

    manifest: Manifest
    parts: dict[str, AgentPart]
    provenance: Provenance


def describe(scenario: Loaded, seed: int = 0) -> dict[str, Any]:
    """Sizes, sets, curvature, data files and the network. No code is imported."""
    manifest = scenario.manifest
    read = scenario.provenance
    return {
        "name": manifest.name,
        **describe_parts(scenario.parts, read.source),
        **describe_setup(manifest, read.network, seed),
        "warnings": list(read.warnings),
    }


def describe_setup(manifest: Manifest, network: LoadedNetwork, seed: int) -> dict[str, Any]:
    """The network, the method and the faults."""
    if manifest.network.kind == "coupling" and not manifest.uses:  # Its links follow from the parts.
        graphs: dict[str, int | None] = {"period": 1, "links": None, "connected_alone": 1}
    else:
        graphs = build_schedule(manifest.network, manifest.agents, seed, manifest.uses).summary()
    return {
        "network": {
            "kind": manifest.network.kind,
            "file": network.file,
            "mapped_by": network.mapped_by,
            "nodes": network.nodes,
            "skipped": network.skipped,
            **graphs,
        },
        "method": {"name": manifest.method, "reason": ""},
        "faults": list(map(str, manifest.faults)),
    }


def describe_parts(parts: Mapping[str, AgentPart], source: Source) -> dict[str, Any]:
    """What these parts tell by themselves: those of a scenario, or the one in an agent's folder."""
    first = next(iter(parts.values()))
    agents = [_agent(part) for part in parts.values()]
    return {
        "sizes": {
            "agents": len(first.agents),
            "shared": first.layout.shared_size,
            "private": sum(agent["private"] for agent in agents),
            "coupled": first.layout.width - first.layout.shared_size,
            "local": sum(agent["local"] for agent in agents),
            "width": first.layout.width,
        },
        "masked": first.masked,
        "maximize": {part.sense for part in parts.values()} - {0} == {-1},
        "nonsmooth": next(filter(None, (lower_agent(part).nonsmooth for part in parts.values())), ""),
        "variables": [_variable(variable) for variable in first.shared],
        "constraints": [_block(coupling.block) | {"sense": coupling.sense} for coupling in first.coupled],
        "data": list(first.common_data),
        "public": public_constants(first),
        "agents": agents,
        "tables": [
            {
                "agent": agent,
                "name": name,
                "file": _relative(file.path, source.folder),
                "shape": list(file.values.shape),
                "skipped": file.skipped,
            }
            | ({"sheet": file.sheet} if file.sheet else {})
            | ({"headings": list(file.headings)} if any(file.headings) else {})
            | ({"labels": list(file.labels)} if file.labels else {})
            | ({"non_zeros": file.values.nnz} if is_sparse(file.values) else {})
            for agent, name, file in source.files
            if (parts[agent].data if agent else first.common_data)[name] is file.values  # not since updated
        ],
    }


def _relative(path: Path, folder: Path) -> str:
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


def _agent(part: AgentPart) -> dict[str, Any]:
    rows = lower_agent(part)
    return {
        "name": part.agent,
        "private": total_length([variable.block for variable in part.private]),
        "local": len(rows.local.labels),
        "variables": [_variable(variable) for variable in part.private],
        "data": list(part.data),
        "maximize" if part.maximize else "minimize": part.objective,
        "cost": rows.curvature_in_words(of_cost=True),
        "constraints": rows.curvature_in_words(of_cost=False) if part.terms or rows.local.labels else "none",
        "terms": list(part.terms),
        "partly_reduced": retainable_columns(part) is not None,
        "subject_to": list(part.subject_to),
        "functions": {n: s if isinstance(s, str) else type(s).__name__ for n, s in part.functions.items()},
    }


def _block(block: Block) -> dict[str, Any]:
    shape = {"size": block.length, "shape": list(block.shape)} if len(block.shape) == 2 else {}
    return {"name": block.name, "size": block.size} | shape


def _variable(variable: Variable) -> dict[str, Any]:
    return (
        _block(variable.block) | {"set": _set(variable)} | ({"integer": True} if variable.is_integer else {})
    )


def _set(variable: Variable) -> str:
    if variable.radius is not None:
        return f"ball of radius {variable.radius:g}"
    if variable.simplex is not None:
        return f"simplex of total {variable.simplex:g}"
    if (variable.lower == variable.upper).all():
        return "fixed"
    if np.isinf(variable.lower).all() and np.isinf(variable.upper).all():
        return "free"
    if variable.lower.size == variable.upper.size == 1:
        return f"box [{variable.lower.item():g}, {variable.upper.item():g}]"
    return "box"


def as_text(found: Mapping[str, Any]) -> str:
    """`found` is what `describe` gives. An agent's folder has no network, method or faults."""
    title = "Scenario" if "network" in found else "Agent"
    name = f"{found['name']}, maximised" if found["maximize"] else found["name"]
    return lay_out({title: [name], **sections_of(found)})


def sections_of(found: Mapping[str, Any]) -> dict[str, list[str]]:
    """The rows of the text under each title."""
    sizes = found["sizes"]
    agents = found["agents"]
    names = found.get("all_agents") or [agent["name"] for agent in agents]
    kinds = {part: sorted({agent[part] for agent in agents}) for part in ("cost", "constraints")}
    convexity = (
        f"convex, and not smooth ({found['nonsmooth']})" if found["nonsmooth"] else "convex and smooth"
    )
    if any(agent["functions"] for agent in agents):
        convexity = "convex, provided that its Python terms are"
    private = f"{sizes['private']:,} private"
    if integers := sum(map(_integer_entries, agents)):
        private += f", of which {integers:,} integer"
        convexity = f"not convex, since it has integer variables; its relaxation is {convexity}"
    common_data = [f"common: {list_briefly(found['data'])}"] if found["data"] else []
    return {
        "Agents": [f"{sizes['agents']:,}: {list_briefly(names)}"],
        "Variables": [
            f"{sizes['shared']:,} shared, {private}",
            *at_most([f"{_sized(variable)}: {variable['set']}" for variable in found["variables"]]),
        ],
        "Constraints": [
            f"{sizes['coupled']:,} coupled, {sizes['local']:,} local",
            *at_most([f"{_sized(row)}: {row['sense']}" for row in found["constraints"]]),
        ],
        "Parts": at_most(list(map(_part, agents))),
        "Convexity": [convexity, *(f"{part}: {', '.join(listed)}" for part, listed in kinds.items())],
        "Data": [*common_data, *at_most(list(map(_table, found["tables"])))],
        "Public": at_most(found["public"]),
        "Disclosed": _disclosed([agent["name"] for agent in agents if agent["partly_reduced"]]),
        "Masks": _masks(found) if found["masked"] else [],
        "Network": list(_network(found["network"])) if "network" in found else [],
        "Method": [_method(found["method"])] if "method" in found else [],
        "Faults": found.get("faults", []),
        "Warnings": found["warnings"],
        "Status": ["valid"],
    }


def _integer_entries(agent: Mapping[str, Any]) -> int:
    return sum(variable["size"] or 1 for variable in agent["variables"] if variable.get("integer"))


def lay_out(sections: Mapping[str, Sequence[str]]) -> str:
    """Text for a terminal: each title with its rows beside it. A section with no rows is left out."""
    return "\n".join(
        f"{'' if index else title:<12} {row}"
        for title, rows in sections.items()
        for index, row in enumerate(rows)
    )


def at_most(entries: Sequence[str]) -> list[str]:
    """An entry may have several lines."""
    lines = [line for entry in entries[:_MOST_LISTED] for line in entry.split("\n")]
    if len(entries) > _MOST_LISTED:
        lines.append(f"... and {len(entries) - _MOST_LISTED:,} more; --json prints all")
    return lines


def format_value(value: float | list[Any] | None, most: int = _SHOWN_ENTRIES) -> str:
    """A value of a result, with at most `most` entries along each axis."""
    if not isinstance(value, list):
        return "unknown" if value is None else f"{value:.7g}"
    more = f", ... {len(value) - most:,} more" if len(value) > most else ""
    return f"[{', '.join(format_value(entry, most) for entry in value[:most])}{more}]"


def private_values(result: Mapping[str, Any]) -> dict[str, Any]:
    """The private variables that a result has, each under the name AGENT.VARIABLE."""
    return {
        f"{agent}.{name}": value
        for agent, entry in result["agents"].items()
        for name, value in entry["variables"].items()
        if name.partition("[")[0] not in result["variables"]
    }


def _sized(block: Mapping[str, Any]) -> str:
    size = " x ".join(map(str, block["shape"])) if "shape" in block else f"size {block['size'] or 0:,}"
    return block["name"] + (f" ({size})" if block["size"] else "")


def _part(agent: Mapping[str, Any]) -> str:
    sense = "maximize" if "maximize" in agent else "minimize"
    local = len(agent["subject_to"])
    held = {
        "variables": [_sized(variable) for variable in agent["variables"] if not variable.get("integer")],
        "integer variables": [_sized(variable) for variable in agent["variables"] if variable.get("integer")],
        "data": agent["data"],
        "terms in": agent["terms"],
    }
    words = [f"{what} {list_briefly(names)}" for what, names in held.items() if names]
    if local:
        words.append("1 local constraint" if local == 1 else f"{local:,} local constraints")
    on_one_line = " ".join(agent[sense].split())
    cost = f"{sense} {quoted(on_one_line, _LONGEST_COST)[1:-1]}"
    if agent["name"] != UNNAMED_AGENT:
        cost = f"{agent['name']}: {cost}"
    return f"{cost}\n  {'; '.join(words)}" if words else cost


def _table(table: Mapping[str, Any]) -> str:
    name = table["name"] if table["agent"] in (None, UNNAMED_AGENT) else f"{table['agent']}.{table['name']}"
    size = " x ".join(map(str, table["shape"])) or "one number"
    size += f", sparse with {table['non_zeros']:,} non-zeros" if "non_zeros" in table else ""
    lines = [
        f"{name}: {size}, from {table['file']}"
        + (f", sheet {quoted(table['sheet'])}" if "sheet" in table else "")
    ]
    for key, kind in (("headings", "column"), ("labels", "row")):
        if names := [quoted(name, 40) for name in table.get(key, ())]:
            noun = kind if len(names) == 1 else f"{kind}s"
            lines.append(f"took {noun} {list_briefly(names, 6)}")
    return "\n  ".join(lines + [f"skipped {what}" for what in table["skipped"]])


def _disclosed(partly_reduced: Sequence[str]) -> list[str]:
    if not partly_reduced:
        return []
    return [
        "under newton, these agents send a partly reduced part of the Schur complement, since a dense one would be",
        "too large. That shows the root, and any agent on the way, some of their own variables and constraints:",
        *at_most([f"  {name}" for name in partly_reduced]),
    ]


def _masks(found: Mapping[str, Any]) -> list[str]:
    exposed = found.get("exposed")
    if exposed is None:
        sentences = [
            "which entries have too few users to be hidden depends on all the parts, so the result will say"
        ]
    else:
        sentences = exposed or [
            "no entry has too few users, but a total to which the others add 0 is still one agent's own"
        ]
    rows = [row for sentence in sentences for row in textwrap.wrap(sentence, TEXT_WIDTH)]
    return ["on: a partial sum is noise to whoever relays it, and the root learns its total", *rows]


def _method(method: Mapping[str, str]) -> str:
    return method["name"] + (f", because {method['reason']}" if method["reason"] else "")


def _network(network: Mapping[str, Any]) -> Iterator[str]:
    origin = network["file"] or network["kind"]
    if network["links"] is None:
        yield f"{origin}: its links follow from what each agent uses, once all have joined"
    else:
        yield f"{origin}: strongly connected, by {network['links']:,} directed links"
    if network["period"] is None:
        yield "it draws a fresh graph in every round"
    elif network["period"] > 1:
        yield f"it cycles {network['period']:,} graphs, {network['connected_alone']:,} of them connected alone"
    if network["mapped_by"]:
        pairs = [f"{node} = {agent}" for node, agent in network["nodes"].items() if node != agent]
        matched = f"nodes are matched to agents by {network['mapped_by']}"
        yield f"{matched}: {', '.join(pairs)}" if pairs else matched
    yield from (f"skipped {row}" for row in network["skipped"])
