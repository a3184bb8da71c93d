"""Of all that an agent's functions defined, what its rows use: smooth terms, helper variables, rows and cones."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pushpull_net.model.compiler.forms.columns import Columns
from pushpull_net.model.compiler.forms.definitions import Atom, Definition, Helper, Origin
from pushpull_net.model.oracle.kernels import Kernel
from pushpull_net.model.oracle.linear import Indices, Linear, Mask, stack
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array


class Terms(NamedTuple):
    """Uses of one kernel, or one use of the Python term of this name."""

    kernel: type[Kernel] | str
    parameters: Array
    arguments: Linear
    columns: Indices  # of the outputs, rising


class _Domain(NamedTuple):
    """`argument` must be >= 0, for the function of this kind that was called at `origin`."""

    kind: str
    origin: Origin
    argument: Linear


class Labelled(NamedTuple):
    label: str
    form: Linear


@dataclass
class Reduction:
    variables: Indices  # those in use
    terms: list[Terms] = field(default_factory=list)
    helpers: list[Indices] = field(default_factory=list)  # their columns, rising
    helper_lower: list[Array] = field(default_factory=list)
    inequalities: list[Labelled] = field(default_factory=list)
    equalities: list[Labelled] = field(default_factory=list)
    domains: list[Labelled] = field(default_factory=list)  # inequalities that keep an argument in its domain
    cones: list[Labelled] = field(default_factory=list)  # each row of a form is one cone
    cone_origins: list[Origin] = field(default_factory=list)  # the calls that need those cones
    # These definitions are evaluated, in order, to find the helpers' values.
    tightening: list[Definition] = field(default_factory=list)
    nonsmooth: str = ""
    has_weightless_domains: bool = False
    warnings: list[str] = field(default_factory=list)


def reduce_columns(columns: Columns, cost: Linear, rows: Linear) -> Reduction:
    """`rows` are all that the agent wrote, the cost included."""
    in_cost, in_use, is_inner, is_left_out = np.zeros((4, columns.count), bool)
    in_cost[cost.column] = in_use[rows.column] = True
    for dropped in columns.left_out:
        is_left_out[dropped] = True
    domains = [_Domain(origin.function, origin, form) for origin, form in columns.nonnegative]
    for _, form in columns.nonnegative:
        in_use[form.column] = True
    kept = []
    for definition in reversed(columns.definitions):  # each refers only to earlier columns
        used = in_use[definition.columns]
        argument = definition.argument
        if isinstance(definition, Helper) and not definition.is_separable:
            used[:] = used.any()
        if not used.all():
            form = _weightless_domain(columns, definition, used, is_left_out)
            if form.size:
                domains.append(_Domain(definition.origin.function, definition.origin, form))
                in_use[form.column] = True
        if used.any():
            needed = argument.column
            if not used.all():
                entries_per_column = argument.size // definition.count
                needed = needed[used[argument.row // entries_per_column]]
            in_use[needed] = is_inner[needed] = True
            kept.append(definition)
    kept.reverse()
    found = Reduction(in_use[: columns.variables].nonzero()[0])
    found.has_weightless_domains = len(domains) > len(columns.nonnegative)
    atoms = [definition for definition in kept if isinstance(definition, Atom)]
    found.terms = list(_grouped(atoms, in_use))
    for definition in kept:
        if isinstance(definition, Helper):
            _add_helper(found, definition, in_use[definition.columns])
        if isinstance(definition, Helper) or is_inner[definition.columns].any():
            found.tightening.append(definition)
    for atom in atoms:
        if isinstance(atom.kernel, str) or atom.unguarded is None or not atom.kernel.defined_at_zero:
            continue
        # Methods must see a domain's edge wherever the optimum may lie on it. It cannot for log or inv_pos, whose
        # values are infinite there, nor for a root in the cost, whose derivative is.
        is_root_in_cost = in_cost[atom.columns] & (atom.curvature < 0)
        exposed = atom.unguarded & in_use[atom.columns] & ~is_root_in_cost
        if exposed.any():
            domains.append(
                _Domain(atom.kernel.kind, atom.origin, atom.argument.take(np.flatnonzero(exposed)))
            )
    for kind, origin, form in domains:
        found.domains.append(Labelled(f"domain of {kind}", form.scaled(-1.0)))
        found.warnings.append(
            f"{quoted(origin.text)} is defined only where its argument is >= 0, so that is a constraint too"
        )
    return found


def _weightless_domain(columns: Columns, definition: Definition, used: Mask, is_left_out: Mask) -> Linear:
    """What must be >= 0 for the uses of a function that have the weight 0, since data may give them another.

    A use that an index left out has no domain, and nor has what is inside it, which `is_left_out` learns here.
    """
    argument = definition.argument

    def by_entry(by_column: Mask) -> Mask:
        return by_column.reshape(definition.uses, -1).any(axis=1).repeat(argument.size // definition.uses)

    is_dropped = by_entry(is_left_out[definition.columns])
    is_left_out[argument.column[is_dropped[argument.row]]] = True
    is_left_out[argument.column[~is_dropped[argument.row]]] = False
    may_be_negative = columns.extremes(argument).least < 0
    return argument.take(
        np.flatnonzero(definition.domain() & may_be_negative & ~by_entry(used) & ~is_dropped)
    )


def _add_helper(found: Reduction, helper: Helper, used: Mask) -> None:
    own = np.flatnonzero(used)
    argument = helper.argument
    if not used.all():
        argument = argument.take(np.arange(argument.size).reshape(argument.shape)[own])
    conditions = helper.conditions(Linear.columns(helper.first, (helper.count,)).take(own[:, None]), argument)
    found.helpers.append(helper.first + own)
    found.helper_lower.append(np.full(len(own), conditions.lower))
    label = f"{helper.origin.function} in {helper.origin.place}"
    for forms, form in (
        (found.inequalities, conditions.inequalities),
        (found.equalities, conditions.equalities),
        (found.cones, conditions.cones),
    ):
        if form is not None and form.size:
            forms.append(Labelled(label, form))
    if conditions.cones is not None and conditions.cones.size:
        found.cone_origins.append(helper.origin)
    found.nonsmooth = found.nonsmooth or helper.origin.function


def _grouped(atoms: Sequence[Atom], in_use: Mask) -> Iterator[Terms]:
    """One group for each Python term's use, and up to two for each kind: the separable entries, and the rest."""
    by_kind: dict[type[Kernel], list[Atom]] = defaultdict(list)
    for atom in atoms:
        if isinstance(atom.kernel, str):
            yield Terms(atom.kernel, atom.parameter, atom.argument, atom.first + np.arange(atom.count))
        else:
            by_kind[atom.kernel].append(atom)
    for kind, uses in by_kind.items():
        arguments = stack([atom.argument for atom in uses])
        parameters = np.concatenate([atom.parameter for atom in uses])
        columns = np.concatenate([np.arange(atom.first, atom.first + atom.count) for atom in uses])
        single = (arguments.counts() <= 1) & kind.elementwise
        used = in_use[columns]
        for chosen in (single & used, ~single & used):
            if chosen.all():
                yield Terms(kind, parameters, arguments, columns)
            elif chosen.any():
                yield Terms(kind, parameters[chosen], arguments.take(np.flatnonzero(chosen)), columns[chosen])
