"""Reads an agreement, and an owner's part under it. No code is imported."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pushpull_net.model.agreement.digests import section_digests, whole_digest
from pushpull_net.model.agreement.tables import AgreementTable, OwnTable, listed_keys, server_address
from pushpull_net.model.compiler.layout import Layout
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.declarations import Common, Source, build_common, build_parts, check_agent
from pushpull_net.model.file_kinds import (
    Document,
    FileKind,
    kind_of,
    open_document,
    require_agreement,
    require_part,
)
from pushpull_net.model.headings import heading_digests, order_warnings
from pushpull_net.model.scenario import build_manifest
from pushpull_net.model.schema import validate
from pushpull_net.model.summary import Provenance
from pushpull_net.model.validation.arrays import Data
from pushpull_net.model.validation.locations import UNNAMED_AGENT, place, quoted, require_path
from topology_server.common.errors import InputError, list_briefly, suggestion
from topology_server.config.manifest import Manifest
from topology_server.transport.addresses import Address
from topology_server.transport.credentials import agent_party

_UNCOUPLED = "the part has no term and uses no shared variable, so nothing ties it to the other agents"

FileOrDict = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Agreement:
    """All that the parties have in common. It holds nothing of any agent's part."""

    manifest: Manifest
    common: Common
    keys: dict[str, str]  # The keys are by party. There are none if it was read without `needs_keys`.
    address: Address | None
    provenance: Provenance

    @property
    def layout(self) -> Layout:
        return self.common.layout

    @property
    def common_data(self) -> Mapping[str, Data]:
        return self.common.data

    @property
    def origin(self) -> str:
        """Its file, for messages. A dict has none, so that is called "the agreement"."""
        return self.provenance.source.origin or "the agreement"

    @property
    def warnings(self) -> tuple[str, ...]:
        source = self.provenance.source
        return (*self.provenance.warnings, *source.notes({None}), *order_warnings(source))

    @cached_property
    def digests(self) -> dict[str, str]:
        """A digest of each section's meaning, so that a refusal can name the section that differs."""
        return section_digests(self.manifest, self.common, self.keys)

    @property
    def digest(self) -> str:
        """The digest that owners compare."""
        return whole_digest(self.digests)

    def part(self, agent: str, given: FileOrDict | None) -> AgentPart:
        """The agent's part, checked. Its `notes` do not repeat the agreement's `warnings`."""
        self.require_agent(agent)
        return self.read_part(agent, open_part(given))[0]

    def read_part(self, agent: str, document: Document) -> tuple[AgentPart, Source]:
        """The checked part, and a source that lists the common data files and then its own."""
        source = replace(document.source, files=list(self.provenance.source.files))
        with place(source.origin):
            require_part(document.values)
            table = validate(OwnTable, document.values)
            part = build_parts(self.common, {agent: table}, source)[agent]
        known = order_warnings(self.provenance.source)
        misordered = [warning for warning in order_warnings(source) if warning not in known]
        notes = (*document.notes, *source.notes({agent}), *misordered)
        part = replace(part, notes=notes, headings=heading_digests(source))
        check_agent(part, source)
        if part.private and not len(lower_agent(part).positions):
            part = replace(part, notes=(*notes, _UNCOUPLED))
        return part, source

    def read_unnamed_part(self, document: Document) -> tuple[AgentPart, Source]:
        """The same where it is not known whose part it is. It then takes the last agent's place."""
        agents = (*self.common.agents[:-1], UNNAMED_AGENT)
        return replace(self, common=replace(self.common, agents=agents)).read_part(UNNAMED_AGENT, document)

    def holder_of(self, key: str) -> str | None:
        """The name of the agent that has this public key, or SERVER or ADMIN, or None if it is not listed."""
        names = {agent_party(index): name for name, index in self.common.indices.items()}
        return next((names.get(party, party) for party, listed in self.keys.items() if listed == key), None)

    def require_agent(self, name: str) -> None:
        agents = self.manifest.agents
        if name not in self.common.indices:
            hint = suggestion(name[:80], agents) or f"; it has {list_briefly(agents)}"
            raise InputError(f"{self.origin} has no agent {quoted(name)}{hint}")


def load_agreement(source: FileOrDict, needs_keys: bool = True) -> Agreement:
    """Reads a TOML or JSON file, or a dict. Without `needs_keys`, its keys may be missing or placeholders."""
    return build_agreement(_opened("agreement", source), needs_keys)


def build_agreement(document: Document, needs_keys: bool = True) -> Agreement:
    with place(document.source.origin):
        require_agreement(document.values)
        table = validate(AgreementTable, document.values)
        common = build_common(table, tuple(table.agents), document.source)
        manifest, provenance = build_manifest(table, common, document)
        keys = listed_keys(table) if needs_keys else {}
        return Agreement(manifest, common, keys, server_address(table), provenance)


def is_agreement(path: str | os.PathLike[str]) -> bool:
    """Whether it is a file that lists keys or a server. One that is neither TOML nor JSON raises InputError."""
    return os.path.isfile(path) and kind_of(open_document(path).values) is FileKind.AGREEMENT


def open_part(given: FileOrDict | None) -> Document:
    """None stands for a part with no cost and no terms."""
    document = _opened("part", {} if given is None else given, may_be_empty=True)
    if document.source.origin and document.values == {}:  # A failed export leaves such a file too.
        document.notes.append("the part's file is empty, so the agent has no cost and no terms")
    return document


def _opened(what: str, given: FileOrDict, may_be_empty: bool = False) -> Document:
    """The files that a dict names are relative to the working directory."""
    if isinstance(given, Mapping):
        return Document(given, Source("", Path.cwd()), what, [])
    return open_document(require_path(what, given, "a file's path or a dict"), may_be_empty)
