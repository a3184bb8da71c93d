"""Which entries masks cannot hide from the root, because only one other agent adds to them."""

from collections.abc import Mapping, Sequence

import numpy as np

from topology_server.common.blocks import spans
from topology_server.common.errors import list_briefly
from topology_server.config.manifest import Manifest


def exposure_notes(
    manifest: Manifest, present: Sequence[int], lone_entries: Mapping[int, int]
) -> tuple[str, ...]:
    """A sentence for `check` and the result, if there is any such entry.

    `lone_entries` has, by agent, the count of the entries of the Schur complement that only it adds to.
    """
    root, *others = present
    exposed = []
    if positions := _lone_positions(manifest, others):
        exposed.append(list_briefly(positions))
    if lone_entries:
        count = sum(lone_entries.values())
        whose = list_briefly([manifest.agents[agent] for agent in sorted(lone_entries)])
        exposed.append(
            f"{count:,} {'entry' if count == 1 else 'entries'} of the Schur complement, from {whose}"
        )
    if not exposed:
        return ()
    return (
        f"these entries have too few users for masks to hide them from the root, {manifest.agents[root]}, since just "
        f"one other agent adds to each: {'; and '.join(exposed)}",
    )


def _lone_positions(manifest: Manifest, agents: Sequence[int]) -> list[str]:
    """The positions that just one of these agents uses, as `flow[2] (north)`, or `flow (north)` for a whole block."""
    users = np.zeros(manifest.width, int)
    last_user = np.zeros(manifest.width, int)
    for agent in agents:
        uses = manifest.uses[agent] if manifest.uses else None
        positions = slice(None) if uses is None else list(uses)
        users[positions] += 1
        last_user[positions] = agent

    labels = []
    for block, span in spans(manifest.shared + manifest.coupled):
        (entries,) = (users[span] == 1).nonzero()
        owners = [manifest.agents[agent] for agent in last_user[span][entries]]
        if len(entries) == block.length and len(set(owners)) == 1:
            labels.append(f"{block.name} ({owners[0]})")
        else:
            labels += [
                f"{block.label(entry)} ({owner})" for entry, owner in zip(entries, owners, strict=True)
            ]
    return labels
