"""A whole scenario, checked in full before any process starts."""

import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.schur_cost import schur_cost
from pushpull_net.model.compiler.user_terms import require_leave
from pushpull_net.model.declarations import (
    Common,
    Source,
    build_common,
    build_parts,
    check_agent,
    require_enough_for_masks,
)
from pushpull_net.model.file_kinds import Document, open_document, require_scenario
from pushpull_net.model.footprints import footprint_of, with_footprints
from pushpull_net.model.headings import order_warnings
from pushpull_net.model.networks import load_network, network_table
from pushpull_net.model.oracle.problem import Problem
from pushpull_net.model.schema import MASKED_AT_THE_TOP, NULL, PublicTable, ScenarioTable, fold_keys, validate
from pushpull_net.model.summary import Provenance, as_text, describe
from pushpull_net.model.updates import updated_parts
from pushpull_net.model.validation.locations import agent_place, place, quoted, require_path
from pushpull_net.model.writing import write_declarations
from topology_server.common.errors import InputError
from topology_server.config.faults import Fault, read_fault
from topology_server.config.manifest import Manifest

SCENARIO_FILE = "scenario.toml"
DEMO_NAME = "demo"  # In place of a file, this name stands for the paper's example.
DEMO_FILE = Path(__file__).resolve().parent.parent / "demo.toml"

_UNFIT_IN_TITLE = re.compile(r"[\s\0-\x1f\x7f-\x9f\ud800-\udfff]+")


class Scenario:
    """A checked problem, with its network, method and faults. Make one with `load`.

    `name`, `agents`, `warnings`, `summary` and `save` are public. Its other attributes are private.
    """

    def __init__(self, manifest: Manifest, parts: Mapping[str, AgentPart], provenance: Provenance) -> None:
        self.manifest = manifest
        self.parts = dict(parts)
        self.provenance = provenance
        self.check: Callable[[Scenario], dict[str, Any]] = describe  # `load` puts in one that knows methods
        self._problems: dict[str, Problem] = {}

    @property
    def name(self) -> str:
        """The name that results carry. By default it is the file's name."""
        return self.manifest.name

    @property
    def agents(self) -> tuple[str, ...]:
        """The agents' names, in the scenario's order."""
        return self.manifest.agents

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about whatever is allowed in the problem but may not be meant."""
        return tuple(self.provenance.warnings)

    def problem(self, agent: str, allow_code: bool = False) -> Problem:
        """One agent's compiled problem. Its Python terms are imported only with `allow_code`."""
        require_leave(self.parts[agent], allow_code)
        if agent not in self._problems:
            self._problems[agent] = compile_agent(self.parts[agent], allow_code)
        return self._problems[agent]

    def updated(
        self,
        data: Mapping[str, Any] | None = None,
        agents: Mapping[str, Mapping[str, Any]] | None = None,
        rhs: Mapping[str, Any] | None = None,
    ) -> "Scenario":
        """A checked copy with new common `data`, new data of `agents`, and new right-hand sides."""
        parts = self.parts | updated_parts(self.parts, data, agents, rhs)
        new = Scenario(_with_structure(self.manifest, parts), parts, self.provenance)
        new.check = self.check
        return new

    def with_masks(self) -> "Scenario":
        """The scenario as if it said `masked = true`."""
        if self.manifest.masked:
            return self
        require_enough_for_masks(self.agents)
        parts = {name: replace(part, masked=True) for name, part in self.parts.items()}
        manifest = replace(
            self.manifest, masked=True, schur_cost=schur_cost(parts.values(), self.manifest.width)
        )
        new = Scenario(manifest, parts, self.provenance)
        new.check = self.check
        return new

    def summary(self) -> str:
        """Returns the text that `pushpull check` prints, which shows how the problem was read and who got what."""
        return as_text(self.check(self))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Writes a self-contained copy, with its data, and returns the path of its `scenario.toml`.

        The copy of a CVXPY problem is an ordinary scenario, which needs no CVXPY to run.

        Args:
            folder: The folder to write into. It is made if it is not there.
        """
        manifest = self.manifest
        head = {"name": manifest.name, "faults": [fault.as_table() for fault in manifest.faults] or None}
        tables = {
            "network": network_table(manifest.network, manifest.agents),
            "method": {"name": manifest.method, **manifest.options},
        }
        path = Path(require_path("folder", folder), SCENARIO_FILE)
        return write_declarations(path, head, self.parts.values(), tables, {})

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r} with {len(self.agents)} agents>"


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Reads a TOML or JSON file. It never runs code, and raises InputError for anything that cannot be used."""
    return build_scenario(open_scenario(path))


def open_scenario(path: str | os.PathLike[str]) -> Document:
    """The values in the file, or in the paper's example."""
    return open_document(DEMO_FILE if means_demo(path) else path)


def means_demo(path: str | os.PathLike[str]) -> bool:
    """Whether it stands for the paper's example. A file named `demo` comes first, but a folder does not."""
    if os.fspath(path) != DEMO_NAME:
        return False
    return os.path.isdir(path) or not os.path.lexists(path)


def scenario_from_dict(mapping: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> Scenario:
    """The same from values of the file's shape, with arrays allowed. File names are relative to `folder`."""
    return build_scenario(Document(mapping, Source("", Path(folder).resolve()), "scenario", []))


def build_scenario(document: Document) -> Scenario:
    source = document.source
    with place(source.origin):
        require_scenario(document.values)
        table = validate(ScenarioTable, document.values)
        common = build_common(table, tuple(table.agents), source)
        parts = build_parts(common, table.agents, source)
        manifest, provenance = build_manifest(table, common, document)
    return join_parts(manifest, parts, provenance)


def build_manifest(table: PublicTable, common: Common, document: Document) -> tuple[Manifest, Provenance]:
    """The manifest with nothing that comes from the agents' parts, and how the document was read."""
    agents = common.agents
    network = load_network(table.network, agents, document.source.folder)
    method, options = _method(table.method)
    name = _UNFIT_IN_TITLE.sub(" ", table.name.strip() or document.name).strip()
    manifest = Manifest(
        name=name[:200],
        agents=agents,
        shared=tuple(variable.block for variable in common.layout.shared),
        coupled=tuple(coupling.block for coupling in common.layout.coupled),
        network=network.network,
        method=method,
        options=options,
        faults=tuple(_fault(at, given, agents) for at, given in enumerate(table.faults)),
        masked=table.masked,
    )
    warnings = [*document.notes, *(f"network: {note}" for note in network.notes)]
    return manifest, Provenance(document.source, network, warnings)


def join_parts(manifest: Manifest, parts: Mapping[str, AgentPart], provenance: Provenance) -> Scenario:
    """The scenario of every agent's part, with the checks and the warnings that need them all."""
    source = provenance.source
    if not manifest.shared and not any(part.private for part in parts.values()):
        with place(source.origin):
            raise InputError("variables: there are none; declare one under [variables], or in an agent")
    warnings = [*provenance.warnings, *source.notes({None, *parts}), *order_warnings(source)]
    for name, part in parts.items():
        warnings += [f"{agent_place(name)}: {warning}" for warning in check_agent(part, source)]
    with_terms = {name for part in parts.values() for name in part.terms}
    termless = {block.name for block in manifest.coupled} - with_terms
    warnings += [f"no agent has a term in constraint {quoted(name)}" for name in sorted(termless)]
    manifest = replace(manifest, schur_cost=schur_cost(parts.values(), manifest.width))
    return Scenario(_with_structure(manifest, parts), parts, replace(provenance, warnings=warnings))


def _with_structure(manifest: Manifest, parts: Mapping[str, AgentPart]) -> Manifest:
    """Adds what only the expressions tell. Lowering them checks them, and is done once for each part."""
    footprints = {part.index: footprint_of(part) for part in parts.values()}
    return with_footprints(manifest, footprints, present=footprints)


def _method(given: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    with place("method"):
        options = fold_keys(given)
    for key in [key for key, value in options.items() if value is None]:
        if key not in ("name", "radius", "slater"):  # these have no value by default
            raise InputError(f"method.{key}: {NULL}")
        del options[key]
    if "masked" in options:  # A line that is added at the end of a file may land here.
        raise InputError(f"method: unknown key 'masked'; {MASKED_AT_THE_TOP}")
    name = options.pop("name", "auto")
    if not isinstance(name, str) or not name.strip():
        raise InputError('method.name: expected a name in quotes, such as "auto"')
    for key, value in options.items():
        try:
            options[key] = json.loads(
                json.dumps(value, allow_nan=False, default=lambda array: array.tolist())
            )
        except (ValueError, TypeError, AttributeError, RecursionError):
            raise InputError(f"method.{key}: expected finite numbers, text, lists or tables") from None

    return name.strip(), options


def _fault(at: int, given: Any, agents: tuple[str, ...]) -> Fault:
    with place(f"faults[{at}]"):
        return read_fault(given, agents)
