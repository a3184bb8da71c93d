"""The wording of the endings that a certificate proves, whichever method found it."""

from collections.abc import Iterable

from pushpull_net.methods.base.program import Ending

MOST_NAMED = 8  # A message names this many constraints, and counts the rest.

UNBOUNDED = Ending(
    "diverged",
    "The problem is unbounded: it has a feasible point, and from there a path that no constraint or bound stops, "
    "along which the cost falls without limit; give the variables bounds, or check for a wrong sign or a missing "
    "constraint.",
    "unbounded",
)


def infeasible_alone(agent: str, labels: Iterable[str]) -> Ending:
    """These constraints of one agent cannot hold, whatever the other agents do."""
    message = (
        f"The problem is infeasible: agent {agent}'s own constraints ({_listed(labels)}) cannot hold "
        "within its variables' bounds; loosen or remove one of them."
    )
    return Ending("infeasible", message, "own_constraints")


def infeasible_together(names: Iterable[str]) -> Ending:
    """Each name comes from `coupled_row`, `own_constraints` or `domains`."""
    message = (
        f"The problem is infeasible: no point within the variables' bounds satisfies {_listed(names)}; "
        "loosen one of these, or widen the bounds."
    )
    return Ending("infeasible", message, "joint_constraints")


def coupled_row(label: str) -> str:
    return f"'{label}'"


def own_constraints(agent: str | None) -> str:
    """Under masks it is not known whose they are."""
    return f"{_possessive(agent)} own constraints"


def domains(agent: str | None) -> str:
    return f"the domain of {_possessive(agent)} functions"


def _possessive(agent: str | None) -> str:
    return "the agents'" if agent is None else f"{agent}'s"


def _listed(names: Iterable[str]) -> str:
    """`a, b and c`, with each name once."""
    distinct = list(dict.fromkeys(names))
    if len(distinct) > MOST_NAMED:
        distinct[MOST_NAMED:] = [f"{len(distinct) - MOST_NAMED} more"]
    if len(distinct) < 2:
        return "".join(distinct)
    return f"{', '.join(distinct[:-1])} and {distinct[-1]}"
