"""What an owner's part will disclose, and to whom, in plain words.

It is docs/privacy.md for one part, so change the two together. Without masks the server's operator may name another
method than the agreement's, so it then covers every built-in method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.retention import retainable_columns
from pushpull_net.model.compiler.rows import Rows, lower_agent
from pushpull_net.model.compiler.schur_cost import is_cheap
from pushpull_net.model.oracle.linear import Mask
from topology_server.common.blocks import Block, spans
from topology_server.common.errors import list_briefly
from topology_server.protocol.messages import ROOT_AGENT

_FEW_AGENTS = (
    3  # Among so few, an agent can take its own share from a sum and be left with one or two others'.
)
_NEVER_SENT = "Its private key, its files, its expressions, and its data and private variables as such."

# Each key of a disclosure has this title in the text.
TITLES = {
    "server": "To the server, and whoever sees its dashboard or run folder:",
    "neighbours": "To its neighbours, which the server assigns, and to the agents that relay its sums:",
    "root": "To the root, which is the first agent present:",
    "everybody": "To every agent:",
    "never_sent": "Never sent, except as said above:",
    "limits": "What can be worked out:",
}


class _Usage(NamedTuple):
    """The names of the shared variables and the coupled constraints that a part uses."""

    variables: list[str]
    constraints: list[str]


class _OfIntegers(NamedTuple):
    """The sentences that a solve with integer variables adds, under their keys of TITLES."""

    server: Sequence[str] = ()
    neighbours: Sequence[str] = ()
    root: Sequence[str] = ()
    limits: Sequence[str] = ()


def disclosure(part: AgentPart, is_named: bool) -> dict[str, list[str]]:
    """Sentences under each key of TITLES. Without `is_named`, it is not known which agent has the part."""
    usage = _usage(lower_agent(part))
    if part.masked:
        return _under_masks(part, usage, is_named)
    of_integers = _of_integers(part, usage)
    return {
        "server": [
            *_footprint(part, usage),
            "Its estimates of shared variables and multipliers, its residuals and step limits, and the summed cost.",
            "Its address, process id, timing and slots, and roughly how far its data move between solves.",
            *of_integers.server,
        ],
        "neighbours": [*_to_neighbours(part, usage), *of_integers.neighbours],
        "root": [*_to_root(part, is_named), *of_integers.root],
        "everybody": [
            "The shared variables, the multipliers, and sums such as the objective and the totals of coupled rows.",
            "If its constraints conflict, which ones, by name or place. If it fails, the text of its error, which "
            "may quote the part. The server is told these too.",
        ],
        "never_sent": [_NEVER_SENT],
        "limits": [*of_integers.limits, *_limits(part, usage)],
    }


def _of_integers(part: AgentPart, usage: _Usage) -> _OfIntegers:
    """An owner cannot tell whether another has integer variables, so a part with none is told what would follow."""
    if not part.has_integers:
        return _OfIntegers(
            limits=[
                "If another part has integer variables, one solve is many convex ones. All of the above is then "
                "sent at many more points, which says more about this part."
            ]
        )
    used = list_briefly([*usage.variables, *usage.constraints])
    values = f", and their values in {used}" if used else ""
    moves = (
        "In the search for a point, agents move one at a time. So the root, and any agent that uses or relays the "
        f"same entries, can read this part's values in {used} before and after each move. Take it that they can "
        "follow its integer decisions."
    )
    return _OfIntegers(
        server=[
            "In the search for a point, when it takes its turn to move, and how fractional its integers are."
        ],
        neighbours=[
            f"Sums for the master problem, which show the costs of the integer points that it proposes{values}.",
            "A keyed hash of its integer values in the search, which shows when they are the same as before.",
        ],
        root=["The totals before and after each of its moves in the search, which give that move."],
        limits=[moves] if used else [],
    )


def _under_masks(part: AgentPart, usage: _Usage, is_named: bool) -> dict[str, list[str]]:
    used = [*usage.variables, *usage.constraints]
    root = _to_root(part, is_named)
    if not (is_named and part.index == ROOT_AGENT):
        root = [
            "The total of every sum, and which entries this part adds to.",
            "How many agents have each level of violation and of step length, and not who they are.",
        ]
        if used:
            root.append(
                f"This part's own values, in any entry of {list_briefly(used)} that no other agent but the root uses."
            )
    return {
        "server": [
            *_footprint(part, usage),
            "The shared variables, the multipliers and the summed cost. How many agents allow each step length, "
            "and how many have data that moved by so much since the last solve.",
            "Its address, process id, timing and slots, and whether it has a warm start.",
        ],
        "neighbours": ["Which entries it adds to. Their values are masked, and look like noise."],
        "root": root,
        "everybody": [
            "The shared variables, the multipliers, each step in them, and totals such as the objective. The size "
            "of each coupled row at the start, to a power of 2.",
            "If its constraints conflict, which ones, by name or place. That it failed, or had a term out of range, "
            "and not the text of its error. The server is told these too.",
        ],
        "never_sent": [_NEVER_SENT],
        "limits": [
            "Totals imply much among few agents, and so does a total to which the others add 0.",
            "Where just two agents use an entry, each can work out much of the other's terms from the broadcasts.",
            "The totals of two solves, one with this part and one without it, give its own numbers. The server's "
            "operator can leave agents out of a solve.",
            "The root and this agent's two neighbours in an entry's ring can together remove its masks. So can the "
            "root and a server that lies about who uses the entry.",
            "With --insecure the masks' keys are not signed, so whoever can change messages can remove the masks.",
        ],
    }


def _footprint(part: AgentPart, usage: _Usage) -> list[str]:
    rows = lower_agent(part)
    used = [*usage.variables, *usage.constraints]
    sense = {1: "minimises", -1: "maximises", 0: "has no cost"}[part.sense]
    if used:
        said = [f"That it {sense}, and which entries it uses of: {list_briefly(used)}."]
    else:
        said = [f"That it {sense}, and uses no shared variable or coupled constraint."]
    if part.has_integers:
        said.append("That it has integer variables.")
    if rows.nonsmooth:
        said.append(f"That it uses {rows.nonsmooth}, which is not smooth.")
    if used and (part.masked or not is_cheap(part.layout.width)):
        said.append(
            "The sparsity pattern of its part of the Schur complement, which shows what it ties together."
        )
    if part.headings:
        said.append(
            "Hashes of its tables' headings, which can confirm a guess. All are told if their order differs."
        )
    return said


def _to_neighbours(part: AgentPart, usage: _Usage) -> list[str]:
    own = ["its cost"] if part.sense else []
    if usage.constraints:
        own.append(f"its terms in {list_briefly(usage.constraints)}")
    if usage.variables:
        own.append(f"its gradient in {list_briefly(usage.variables)}")
    if not own and not part.private and not part.subject_to:
        return ["Its estimates, and the sums of other agents' values that it passes on."]
    own.append("its estimates and residuals")
    said = [
        f"Values at each step, often unmixed with others': {'; '.join(own)}; and, under newton, its curvature.",
        *_plain_terms(part),
    ]
    if retainable_columns(part) is not None:
        said.append(
            "Under newton, a partly reduced part of the Schur complement, which holds its own coefficients and "
            "shows how its variables and constraints are tied. The server is told that it sends one. The root, and "
            "at times every agent, can follow some of its variables. Take it that they can work out this part."
        )
    return said


def _to_root(part: AgentPart, is_named: bool) -> list[str]:
    if is_named and part.index == ROOT_AGENT:
        return ["This agent is the root whenever it is present, and is then sent the total of every sum."]
    return ["The total of every sum. An entry to which no other agent adds is this part's own value."]


def _limits(part: AgentPart, usage: _Usage) -> list[str]:
    said = [
        "Without masks this is not cryptographic privacy.",
        "A neighbour can often work out a cost curve, limits or data from what it is sent.",
        "So can the server, above all under a method other than newton. Its operator can override the agreement's "
        "method, and leave agents out of a solve.",
    ]
    if usage.variables:
        said.append(
            f"Under a baseline that lifts shared variables, every agent can read its gradient in "
            f"{list_briefly(usage.variables)}."
        )
    if len(part.agents) <= _FEW_AGENTS:
        said.append("Among so few agents, a sum says much about each part.")
    if part.has_integers:
        said.append("Masks are no remedy, since a part with integer variables is refused under them.")
    else:
        said.append("With masked = true in the agreement, the sums that a neighbour relays are noise to it.")
    return [*said, "With --insecure, anybody on the network can read all that is sent."]


def _usage(rows: Rows) -> _Usage:
    is_used = np.zeros(len(rows.common.positions), bool)
    is_used[rows.used] = True
    shared = rows.common.shared
    return _Usage(
        _names_of(shared.blocks, is_used[: shared.size]),
        _names_of(rows.common.coupled, is_used[shared.size :]),
    )


def _names_of(blocks: tuple[Block, ...], is_picked: Mask) -> list[str]:
    """The blocks that have a picked entry."""
    return [block.name for block, span in spans(blocks) if is_picked[span].any()]


def _plain_terms(part: AgentPart) -> list[str]:
    """Sentences on the terms whose rows hold just one private entry, or no variable at all."""
    rows = lower_agent(part)
    shared_size = rows.common.shared.size
    coupled = rows.used[rows.used >= shared_size] - shared_size
    itself = []
    affine = []
    constant = []
    for name in part.terms:
        span = rows.common.rows[name]
        first, stop = 1 + coupled.searchsorted([span.start, span.stop])  # Row 0 of the form is the cost.
        term = rows.form.take(np.arange(first, stop))
        if part.layout.constraints[name][1].sense == ">=":
            term = term.scaled(-1.0)
        counts = term.counts()
        entries = term.column[counts[term.row] == 1] - shared_size
        is_shown = np.isin(np.arange(rows.private.size), entries)
        shown = [f"{variable} in {name}" for variable in _names_of(rows.private.blocks, is_shown)]
        if (term.weight == 1).all() and not term.constant.any():
            itself += shown
        else:
            affine += shown
        if (counts == 0).any():
            constant.append(name)

    sentences = {
        "A term that is a private variable itself gives its values": itself,
        "A term that is one private variable, but for a factor or a constant, follows its values": affine,
        "A term with a row that has no variable gives that row's number as it is": constant,
    }
    return [f"{what}: {list_briefly(names)}." for what, names in sentences.items() if names]
