"""A mixed-integer linear program, solved by HiGHS. Only `solve_milp` loads that.

    minimise cost . v   subject to   row_lower <= A v <= row_upper,   lower <= v <= upper,   v[integers] whole.

HiGHS's tolerances are absolute, so the rows, the continuous variables and the cost are first scaled by powers of 2.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.model.oracle.linear import Indices
from pushpull_net.model.oracle.triplets import Triplets
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

# HiGHS's own tolerance. It allows this much in a scaled row and in integrality, and prunes a node within this of its
# best cost.
TOLERANCE = 1e-6
# The least tolerance that HiGHS keeps to. It is slower and less robust, so it is only for a second try.
TIGHTEST_TOLERANCE = 1e-9
# HiGHS's tolerance for a reduced cost.
_DUAL_TOLERANCE = 1e-7
# The largest scaled cost lies between these. At the second, its rounding is as large as the dual tolerance.
_LARGEST_COST = (2.0**10, 2.0**29)
# A variable with no finite range is taken to move at most _HORIZON times its scale along a slope that HiGHS ignores.
_HORIZON = 1e3
_INFINITE_RANGE = 1e20  # HiGHS takes a bound this large for none.
# Geometric scaling settles to within a factor of 2 in about this many passes, unless the rows form a long chain.
_SCALING_PASSES = 8
_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,  # HiGHS drops smaller entries, and allows no lower limit.
    "mip_rel_gap": 0.0,
}
# Each of these takes longer than all the rest of a small solve, so a first try leaves out those that HiGHS has.
_SLOW_HEURISTICS = (
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
    "mip_find_analytic_centre",
)


class Milp(NamedTuple):
    cost: Array
    entries: Triplets  # They are those of A, in any order. No place is given twice.
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integers: Indices


class MilpLimits(NamedTuple):
    """When a solve is cut short."""

    absolute_gap: float
    nodes: int
    should_stop: Callable[[], bool]
    tolerance: float = TOLERANCE


class MilpOutcome(Enum):
    SOLVED = auto()  # The point is within the absolute gap of the bound.
    CUT_SHORT = auto()  # There may be a point and a bound, or neither.
    NO_OPTIMUM = auto()  # The problem is infeasible or unbounded. With no cost, it is infeasible.


class MilpAnswer(NamedTuple):
    outcome: MilpOutcome
    point: Array | None = None  # Its integer entries are rounded, and it lies within the bounds.
    bound: float = -math.inf  # The bound is HiGHS's dual bound, and never the point's cost. An LP has none.


class _MilpScales(NamedTuple):
    """HiGHS gets the variables v / variables, the rows A v / rows, and the cost (cost . v) / cost."""

    rows: Array
    variables: Array
    cost: float
    error: float  # HiGHS's tolerances may put its bound this far above the optimum, in the cost's own units.


def solve_milp(milp: Milp, limits: MilpLimits) -> MilpAnswer:
    """A try that finds no point is made again with no presolve, so that no claim of infeasibility rests on that."""
    scales = _scales(milp, limits.absolute_gap)
    answer = _run(milp, scales, limits, is_first_try=True)
    if answer.point is not None or limits.should_stop():
        return answer
    return _run(milp, scales, limits, is_first_try=False)


def _run(milp: Milp, scales: _MilpScales, limits: MilpLimits, is_first_try: bool) -> MilpAnswer:
    highspy = _highspy()
    highs = highspy.Highs()
    # The option `threads` is left alone, since another value than that of an earlier solve makes `run` fail.
    options = _OPTIONS | {
        "presolve": "on" if is_first_try else "off",
        "mip_abs_gap": limits.absolute_gap / scales.cost,
        "mip_max_nodes": limits.nodes,
        "mip_feasibility_tolerance": limits.tolerance,
    }
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS {highs.version()} refused its option {name} = {value}")
    for name in _SLOW_HEURISTICS if is_first_try else ():
        highs.setOptionValue(name, False)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(limits.should_stop()))
    try:
        if highs.passModel(_model(milp, scales)) == highspy.HighsStatus.kError:
            return MilpAnswer(MilpOutcome.CUT_SHORT)
        if highs.run() == highspy.HighsStatus.kError:
            return MilpAnswer(MilpOutcome.CUT_SHORT)
        return _answer(highs, milp, scales)
    finally:
        highs.clear()  # The object refers to itself, so its memory would wait for the garbage collector.


def _highspy() -> Any:
    try:
        import highspy
    except ImportError as error:
        raise InputError(f"integer variables need HiGHS, so run `pip install highspy` ({error})") from None
    return highspy


def _model(milp: Milp, scales: _MilpScales) -> Any:
    highspy = _highspy()
    row, column, value = milp.entries.row, milp.entries.column, milp.entries.weight
    by_column = np.lexsort((row, column))
    model = highspy.HighsLp()
    model.num_col_ = len(milp.cost)
    model.num_row_ = len(milp.row_lower)
    model.col_cost_ = milp.cost * scales.variables / scales.cost
    model.col_lower_ = milp.lower / scales.variables
    model.col_upper_ = milp.upper / scales.variables
    model.row_lower_ = milp.row_lower / scales.rows
    model.row_upper_ = milp.row_upper / scales.rows
    model.a_matrix_.start_ = column[by_column].searchsorted(np.arange(len(milp.cost) + 1)).tolist()
    model.a_matrix_.index_ = row[by_column].tolist()
    model.a_matrix_.value_ = (value * scales.variables[column] / scales.rows[row])[by_column].tolist()
    if len(milp.integers):
        kinds = np.full(len(milp.cost), highspy.HighsVarType.kContinuous)
        kinds[milp.integers] = highspy.HighsVarType.kInteger
        model.integrality_ = kinds.tolist()
    return model


def _answer(highs: Any, milp: Milp, scales: _MilpScales) -> MilpAnswer:
    highspy = _highspy()
    statuses = highspy.HighsModelStatus
    status = highs.getModelStatus()
    if status in (statuses.kInfeasible, statuses.kUnbounded, statuses.kUnboundedOrInfeasible):
        return MilpAnswer(MilpOutcome.NO_OPTIMUM)
    if status not in (statuses.kOptimal, statuses.kSolutionLimit, statuses.kInterrupt):
        return MilpAnswer(MilpOutcome.CUT_SHORT)

    info = highs.getInfo()
    point = None
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        point = np.array(highs.getSolution().col_value) * scales.variables
        point[milp.integers] = point[milp.integers].round() + 0.0  # Adding 0 turns -0 into 0.
        point = point.clip(milp.lower, milp.upper)
    is_solved = status == statuses.kOptimal and point is not None
    bound = info.mip_dual_bound if len(milp.integers) else -math.inf
    bound = bound * scales.cost - scales.error if math.isfinite(bound) else -math.inf
    return MilpAnswer(MilpOutcome.SOLVED if is_solved else MilpOutcome.CUT_SHORT, point, bound)


def _scales(milp: Milp, absolute_gap: float) -> _MilpScales:
    """HiGHS takes a reduced cost below its dual tolerance for 0, however far that variable could move. So

        error = TOLERANCE + _DUAL_TOLERANCE Σ (a scaled variable's range).

    The cost is scaled up until that is within the absolute gap, as far as rounding allows.
    """
    rows, variables = _geometric_scales(milp, held=milp.integers)
    sizes = variables
    if np.isinf(milp.upper - milp.lower)[milp.integers].any():
        sizes = np.maximum(variables, _geometric_scales(milp, held=milp.integers[:0])[1])
    ranges = np.where(milp.upper - milp.lower < _INFINITE_RANGE, milp.upper - milp.lower, _HORIZON * sizes)
    error = TOLERANCE + _DUAL_TOLERANCE * float((ranges / variables).sum())
    largest = np.abs(milp.cost * variables)[ranges > 0].max(initial=0.0)
    if not largest:
        return _MilpScales(rows, variables, cost=1.0, error=0.0)
    least, most = _LARGEST_COST
    cost = 2.0 ** math.floor(math.log2(np.clip(absolute_gap / error, largest / most, largest / least)))
    return _MilpScales(rows, variables, cost, error * cost)


def _geometric_scales(milp: Milp, held: Indices) -> tuple[Array, Array]:
    """Those of the rows and of the variables, of which the `held` keep the scale 1. They are found in logarithms.

    A row's scale is the geometric mean of its terms |A_ij| variables_j and of its right side. A variable's is that of
    rows_i / |A_ij| over its rows, and of its largest finite bound.
    """
    row, column = milp.entries.row, milp.entries.column
    entry = np.log2(np.abs(milp.entries.weight))
    right_side, has_right_side = _logarithms(milp.row_lower, milp.row_upper)
    bound, has_bound = _logarithms(milp.lower, milp.upper)
    row_counts = np.maximum(np.bincount(row, minlength=len(right_side)) + has_right_side, 1)
    column_counts = np.maximum(np.bincount(column, minlength=len(bound)) + has_bound, 1)
    variables = bound.copy()
    variables[held] = 0
    for _ in range(_SCALING_PASSES):
        rows = (np.bincount(row, entry + variables[column], len(right_side)) + right_side) / row_counts
        variables = (np.bincount(column, rows[row] - entry, len(bound)) + bound) / column_counts
        variables[held] = 0
    return np.exp2(rows.round()), np.exp2(variables.round())


def _logarithms(lower: Array, upper: Array) -> tuple[Array, Array]:
    """log2 of the larger finite limit, and 1 where there is one that is not 0. Both are 0 elsewhere."""
    limits = np.abs([lower, upper])
    largest = np.where(np.isfinite(limits), limits, 0).max(axis=0)
    return np.log2(np.where(largest > 0, largest, 1)), (largest > 0).astype(float)
