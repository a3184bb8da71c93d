"""Which entries masks cannot hide, because too few agents add to them."""

from collections.abc import Mapping, Sequence

import numpy as np

from topology_server.common.blocks import spans
from topology_server.common.errors import list_briefly
from topology_server.config.manifest import Manifest


def exposure_notes(
    manifest: Manifest, present: Sequence[int], lone_entries: Mapping[int, int]
) -> tuple[str, ...]:
    """Sentences for `check` and the result, if there is any such entry.

    `lone_entries` has, by agent, the count of the entries of the Schur complement that only it adds to.
    """
    root, *others = present
    notes = []
    exposed = []
    if positions := _positions_with(1, others, manifest):
        exposed.append(list_briefly(positions))
    if lone_entries:
        count = sum(lone_entries.values())
        whose = list_briefly([manifest.agents[agent] for agent in sorted(lone_entries)])
        exposed.append(
            f"{count:,} {'entry' if count == 1 else 'entries'} of the Schur complement, from {whose}"
        )
    if exposed:
        notes.append(
            f"these entries have too few users for masks to hide them from the root, {manifest.agents[root]}, since "
            f"just one other agent adds to each: {'; and '.join(exposed)}"
        )
    if positions := _positions_with(2, present, manifest):
        notes.append(
            "these entries have just two users, each of which can work out much of the other's terms from what is "
            f"broadcast, in spite of the masks: {list_briefly(positions)}"
        )
    return tuple(notes)


def _positions_with(count: int, agents: Sequence[int], manifest: Manifest) -> list[str]:
    """The positions that just one or two of these agents use, as `flow[2] (north)`, or `flow (north)` for a block."""
    users = np.zeros(manifest.width, int)
    latest_users = np.zeros((manifest.width, count), int)
    for agent in agents:
        uses = manifest.uses[agent] if manifest.uses else None
        positions = np.arange(manifest.width) if uses is None else np.array(uses, int)
        latest_users[positions, users[positions] % count] = agent
        users[positions] += 1

    labels = []
    for block, span in spans(manifest.shared + manifest.coupled):
        (entries,) = (users[span] == count).nonzero()
        whose = [" and ".join(manifest.agents[agent] for agent in row) for row in latest_users[span][entries]]
        if len(entries) == block.length and len(set(whose)) == 1:
            labels.append(f"{block.name} ({whose[0]})")
        else:
            labels += [f"{block.label(entry)} ({names})" for entry, names in zip(entries, whose, strict=True)]
    return labels
