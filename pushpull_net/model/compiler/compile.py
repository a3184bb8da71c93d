"""One agent's part to the `Problem` that methods work on."""

import hashlib
from collections.abc import Mapping
from functools import partial

import numpy as np

from pushpull_net.model.compiler.layout import Variable
from pushpull_net.model.compiler.part import AgentPart, pack_values
from pushpull_net.model.compiler.retention import retainable_columns
from pushpull_net.model.compiler.rows import Rows, lower_agent
from pushpull_net.model.compiler.tightening import Tightening
from pushpull_net.model.compiler.user_terms import load_functions
from pushpull_net.model.oracle.kernels import Kernel
from pushpull_net.model.oracle.linear import Indices, Linear, stack
from pushpull_net.model.oracle.problem import Cones, Problem
from pushpull_net.model.oracle.sets import FeasibleSet, product
from pushpull_net.model.oracle.smooth import Group, SmoothMap
from pushpull_net.model.oracle.user_kernel import UserKernel
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.arrays import Data
from pushpull_net.model.validation.locations import place
from topology_server.protocol.messages import ROOT_AGENT


def compile_agent(
    part: AgentPart,
    allow_code: bool = False,
    compact: bool = False,
    run_code: bool = True,
    may_retain: bool = True,
) -> Problem:
    """The whole or the compact form, as `Problem` tells them apart.

    With `allow_code`, this imports and runs the Python terms that the part names. Without `run_code` it never
    does, and each has the value NaN: the problem is then good for its sizes, sets and structure. Without
    `may_retain`, the problem has nothing `retainable`, and nor has a whole one.
    """
    rows = lower_agent(part)
    common = rows.common
    shared = common.shared
    private = rows.private
    reduction = rows.reduction
    has_all = not compact or part.index == ROOT_AGENT
    if has_all:
        part.require_whole("the first agent present" if compact else "a method that steps in every round")
    if not compact:
        copies = len(part.agents) * part.layout.width
        limits.require_within(
            copies, limits.COPIES, "shared entries and coupled rows, summed over the agents,"
        )
    held = np.arange(len(common.positions)) if has_all else rows.used
    shared_size = int(held.searchsorted(shared.size))
    entries = held[:shared_size]
    coupled = held[shared_size:] - shared.size
    # These columns make up v: the shared entries, the private ones, and the helpers.
    columns = np.concatenate((entries, shared.size + np.arange(private.size), *reduction.helpers))
    box = (
        shared.region if has_all else FeasibleSet(shared.region.lower[entries], shared.region.upper[entries])
    )
    region = product(box, private.region)
    start = np.concatenate((shared.start[entries], private.start))
    helpers = len(columns) - len(start)
    functions = load_functions(part, allow_code) if run_code else {}
    tightening = Tightening(rows, columns, functions)
    if helpers:
        region = product(
            region, FeasibleSet(np.concatenate(reduction.helper_lower), np.full(helpers, np.inf))
        )
        start = region.project(tightening.start(np.append(start, np.zeros(helpers))))
    form = _with_all_rows(rows, 1 if compact else len(part.agents)) if has_all else rows.form
    groups = []
    for kind, parameters, given, outputs in reduction.terms:
        arguments = given.reshaped(-1).renumbered(columns)
        kernel: Kernel
        if isinstance(kind, str):
            kernel = UserKernel(kind, functions.get(kind), given.shape)
            if run_code:
                with place(f"{part.place}: functions.{kind}"):
                    kernel.check(arguments, region, start)
        else:
            kernel = kind(parameters)
        groups.append(Group(kernel, arguments, form.within(outputs), len(columns)))
    retainable = retainable_columns(part) if compact and may_retain else None
    return Problem(
        agent=part.agent,
        index=part.index,
        agents=part.agents,
        shared=shared.blocks,
        private=private.blocks,
        coupled=common.coupled,
        block_starts=common.block_starts,
        positions=common.positions[held],
        width=part.layout.width,
        shared_size=shared_size,
        start=start,
        feasible_set=region,
        functions=SmoothMap(form.within(columns), groups, len(columns)),
        coupled_is_inequality=common.is_inequality[coupled],
        coupled_rhs=common.rhs[coupled],
        unlimited=common.unlimited,
        local_is_inequality=np.array(rows.local.is_inequality, bool),
        local_is_domain=np.array(rows.local.is_domain, bool),
        local_rhs=np.array(rows.local.rhs, float),
        local_labels=tuple(rows.local.labels),
        local_constraints=tuple(rows.local.constraints),
        compute_digest=partial(_digest, part, rows.used_data),
        helpers=helpers,
        cones=_cones(rows, columns),
        nonsmooth=rows.nonsmooth,
        has_weightless_domains=reduction.has_weightless_domains,
        tightened=tightening.tightened,
        retainable=None if retainable is None else columns.searchsorted(retainable),
        masked=part.masked,
        integers=shared_size + private.is_integer.nonzero()[0],
    )


def _with_all_rows(rows: Rows, parts: int) -> Linear:
    """The form with every coupled row, and one of so many even parts of the right-hand side."""
    form = rows.form
    common = rows.common
    coupled = rows.used[rows.used >= common.shared.size] - common.shared.size
    local = np.arange(len(rows.local.labels))
    # Each row of the form goes to its place in (f, all of h, c).
    places = np.concatenate(([0], 1 + coupled, 1 + len(common.rhs) + local))
    constant = np.concatenate(([0.0], -common.rhs / parts, np.zeros(len(local))))
    constant[places] += form.constant
    return Linear(constant, places[form.row], form.column, form.weight)


def _cones(rows: Rows, columns: Indices) -> Cones | None:
    if not (cones := rows.reduction.cones):
        return None
    entries = stack([form for _, form in cones]).renumbered(columns)
    counts, sizes = np.array([form.shape for _, form in cones], np.intp).T
    labels = tuple(label for label, form in cones for _ in range(form.shape[0]))
    return Cones(entries.matrix(len(columns)), entries.constant, sizes.repeat(counts), labels)


def _digest(part: AgentPart, used_data: Mapping[str, Data]) -> str:
    """Of the source and not the lowered form, whose last digits vary with the machine's LAPACK.

    Checkpoints hold it, so what a part of scenario format 1 can say must go on giving the same bytes.
    """
    functions = {
        name: s if isinstance(s, str) else type(s).__qualname__ for name, s in part.functions.items()
    }
    own = [
        [digested(variable) for variable in part.private],
        part.minimize,
        sorted(part.terms.items()),
        part.subject_to,
        sorted(functions.items()),
    ]
    shared = [digested(variable) for variable in part.shared]
    source = [part.agent, part.agents, shared, part.coupled, own, used_data]
    return hashlib.sha256(pack_values(source)).hexdigest()[:32]


def digested(variable: Variable) -> list[object]:
    """A continuous variable has just the fields that it had before there were integer ones."""
    sets = [variable.radius, variable.simplex]
    fields: list[object] = [
        variable.name,
        variable.size,
        variable.lower,
        variable.upper,
        variable.start,
        *sets,
    ]
    return [*fields, "integer"] if variable.is_integer else fields
