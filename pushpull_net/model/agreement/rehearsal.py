"""An agreement and its owners' parts as one ordinary scenario, to try on one machine."""

from collections.abc import Mapping
from dataclasses import replace

from pushpull_net.model.agreement.loading import Agreement, FileOrDict, open_part
from pushpull_net.model.scenario import Scenario, join_parts
from pushpull_net.model.validation.locations import agent_place


def rehearsal(agreement: Agreement, given: Mapping[str, FileOrDict]) -> Scenario:
    """`given` has the parts by agent. An agent that has none there gets no cost, no terms, and a warning."""
    for name in given:
        agreement.require_agent(name)
    provenance = agreement.provenance
    files = list(provenance.source.files)
    warnings = list(provenance.warnings)
    parts = {}
    for name in agreement.manifest.agents:
        document = open_part(given.get(name))
        parts[name], source = agreement.read_part(name, document)
        files += [(owner, key, file) for owner, key, file in source.files if owner == name]
        warnings += [f"{source.origin}: {note}" for note in document.notes]
        if name not in given:
            warnings.append(f"{agent_place(name)} has no --part, so it has no cost and no terms")
    source = replace(provenance.source, files=files)
    return join_parts(agreement.manifest, parts, replace(provenance, source=source, warnings=warnings))
