"""Each part's footprint, and the fields of the manifest that follow from those of all."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import lower_agent
from pushpull_net.model.compiler.schur_cost import SchurPattern, cost_of_patterns, is_cheap, schur_pattern
from topology_server.config.manifest import Manifest
from topology_server.protocol.footprint import Footprint, PackedPattern, packed, unpacked

_MINIMISES = 1  # These two are values of `Footprint.sense`.
_MAXIMISES = -1


def footprint_of(part: AgentPart) -> Footprint:
    """It has no pattern, which is dear to find."""
    rows = lower_agent(part)
    uses = None if len(rows.positions) == part.layout.width else packed(rows.positions)
    return Footprint(part.sense, uses, rows.nonsmooth, headings=part.headings, has_integers=part.has_integers)  # type: ignore[arg-type]


def footprint_to_send(part: AgentPart, may_retain: bool) -> Footprint:
    """It has the pattern too, if the server needs that to choose a method."""
    footprint = footprint_of(part)
    if is_cheap(part.layout.width):
        return footprint
    pattern = schur_pattern(part, may_retain)
    return replace(
        footprint, pattern=PackedPattern(packed(pattern.sizes), packed(pattern.nodes), pattern.retained)
    )


def without_parts(manifest: Manifest) -> Manifest:
    """The manifest while no part is known. No agent uses anything, so no method is ruled out by its cost."""
    return replace(manifest, uses=((),) * len(manifest.agents), schur_cost=(0, 0))


def with_footprints(
    manifest: Manifest, footprints: Mapping[int, Footprint], present: Collection[int]
) -> Manifest:
    """The manifest for a solve among those present. It keeps what it had of an agent that has no footprint."""
    uses = list(manifest.uses or (None,) * len(manifest.agents))
    for agent, footprint in footprints.items():
        uses[agent] = None if footprint.uses is None else tuple(unpacked(footprint.uses).tolist())
    senses = {footprint.sense for footprint in footprints.values()}
    return replace(
        manifest,
        uses=tuple(uses),
        nonsmooth=next(filter(None, (footprints[agent].nonsmooth for agent in present)), ""),
        has_integers=any(footprints[agent].has_integers for agent in present),
        maximize=_MAXIMISES in senses and _MINIMISES not in senses,
    )


def schur_cost_of(footprints: Iterable[Footprint], width: int) -> tuple[int, int]:
    sent = (footprint.pattern for footprint in footprints if footprint.pattern is not None)
    patterns = (SchurPattern(unpacked(one.sizes), unpacked(one.nodes), one.retained) for one in sent)
    return cost_of_patterns(patterns, width)
