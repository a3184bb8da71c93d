"""What `pushpull check` shows about an agreement and an owner's part, as plain JSON values and as text."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from pushpull_net.model.agreement.disclosure import TITLES, disclosure
from pushpull_net.model.agreement.loading import Agreement
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import part_warnings
from pushpull_net.model.declarations import Source
from pushpull_net.model.summary import TEXT_WIDTH, describe_parts, describe_setup, lay_out, sections_of
from pushpull_net.model.validation.locations import UNNAMED_AGENT
from topology_server.transport.credentials import ADMIN

_OF_A_PART = ("Parts", "Convexity")


def describe_agreement(agreement: Agreement, seed: int = 0) -> dict[str, Any]:
    """It has the keys of a scenario's description, with no agent's part among its `agents`."""
    manifest = agreement.manifest
    empty = agreement.part(manifest.agents[0], None)
    return {
        "name": manifest.name,
        "digest": agreement.digest,
        "digests": agreement.digests,
        "all_agents": list(manifest.agents),
        "address": None if agreement.address is None else str(agreement.address),
        "has_admin": ADMIN in agreement.keys,
        "party": None,
        **describe_parts({empty.agent: empty}, agreement.provenance.source),
        "agents": [],
        **describe_setup(manifest, agreement.provenance.network, seed),
        "disclosure": None,
        "warnings": list(agreement.warnings),
    }


def with_own_part(found: Mapping[str, Any], part: AgentPart, source: Source) -> dict[str, Any]:
    """The agreement's description, with this part's."""
    return {
        **found,
        **describe_parts({part.agent: part}, source),
        "disclosure": disclosure(part, is_named=part.agent != UNNAMED_AGENT),
        "warnings": [*found["warnings"], *part_warnings(part)],
    }


def agreement_text(found: Mapping[str, Any]) -> str:
    server = found["address"] or "no address is listed, so agents need --server"
    head = {
        "Agreement": [found["name"]],
        "Digest": [found["digest"]],
        "Server": [server],
        "Admin": [
            "listed, and may inject faults" if found["has_admin"] else "none",
            "the server's operator can inject faults in any case, and so kill a `pushpull agent` process",
        ],
        "Key": [] if found["party"] is None else [_holder(found["party"], found["all_agents"])],
    }
    sections = sections_of(found)
    if not found["agents"]:
        sections = {title: rows for title, rows in sections.items() if title not in _OF_A_PART}
        sections["Variables"] = [f"{found['sizes']['shared']:,} shared", *sections["Variables"][1:]]
        sections["Constraints"] = [f"{found['sizes']['coupled']:,} coupled", *sections["Constraints"][1:]]
    sections["Disclosed"] = list(_disclosed(found["disclosure"]))
    return lay_out(head | sections)


def _holder(party: str, agents: list[str]) -> str:
    if party not in agents:  # No agent can be named `server` or `admin`.
        return f"that of the {party}"
    if party == agents[0]:
        return f"that of agent {party}, which is the root whenever it is present"
    return f"that of agent {party}, which is the root only if all agents before it are absent"


def _disclosed(said: Mapping[str, list[str]] | None) -> Iterator[str]:
    if said is None:
        yield "the whole agreement is public; give --part FILE to see what a part will disclose"
        return
    for key, title in TITLES.items():
        yield title
        for sentence in said[key]:
            yield from textwrap.wrap(sentence, TEXT_WIDTH, initial_indent="- ", subsequent_indent="  ")
