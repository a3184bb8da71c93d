"""One agent's part of an LP or a QP as matrices, and the way from those to a `Problem` and back.

The whole problem is

    minimise     Σ_i (c_i . v_i + constant_i + |F_i v_i|² / 2)
    subject to   Σ_i (A_i v_i - b_i) <= 0 or == 0     (the coupled rows),
                 G_i v_i - h_i <= 0 or == 0           (each agent's local rows),
                 lower_i <= v_i <= upper_i.

The Hessian is given by a factor, as F'F, so that the cost is convex whatever the data.
"""

import hashlib
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pushpull_net.model.oracle.kernels import Square
from pushpull_net.model.oracle.linear import Linear, Mask, Matrix, stack, stacked_rows
from pushpull_net.model.oracle.problem import LocalConstraint, Problem
from pushpull_net.model.oracle.sets import FeasibleSet
from pushpull_net.model.oracle.smooth import Group, SmoothMap
from topology_server.common.blocks import Array, Block


class LinearRows(NamedTuple):
    """matrix @ v - rhs <= 0 where `is_inequality`, and == 0 elsewhere."""

    matrix: Matrix
    rhs: Array
    is_inequality: Mask


class QuadraticProgram(NamedTuple):
    """One agent's part. Its shared variables come first in v. A matrix is dense or CSR."""

    cost: Array  # The cost's linear part is c.
    lower: Array
    upper: Array
    coupled: LinearRows | None = None  # The coupled rows' `rhs` is this agent's own part b_i.
    local: LinearRows | None = None
    factor: Matrix | None = None  # The factor is F.
    constant: float = 0.0


def from_matrices(
    program: QuadraticProgram, agents: tuple[str, ...] = ("agent",), index: int = 0, shared_size: int = 0
) -> Problem:
    """The problem of `agents[index]`. Every agent must have all the shared variables and all the coupled rows.

    The first agent's bounds hold for the shared variables, and the others must give the same. Its part of a coupled
    row's right side scales that row's tolerance, so give it the whole.
    """
    coupled = _rows_or_empty(program.coupled, len(program.cost))
    shared_blocks = _blocks("shared", shared_size)
    coupled_blocks = _blocks("coupled", len(coupled.rhs))
    width = shared_size + len(coupled.rhs)
    return Problem(
        agent=agents[index],
        index=index,
        agents=agents,
        shared=shared_blocks,
        coupled=coupled_blocks,
        block_starts=np.array([0] * len(shared_blocks) + [shared_size] * len(coupled_blocks), np.intp),
        width=width,
        positions=np.arange(width),
        shared_size=shared_size,
        coupled_rhs=coupled.rhs,
        unlimited=np.zeros(0, np.intp),
        **_own_fields(program, shared_size),
    )


def with_matrices(problem: Problem, program: QuadraticProgram) -> Problem:
    """A problem in this one's place: the same agent, shared variables and coupled rows, and all else from `program`.

    It has the same positions, so the agent can solve it across the network that it is in.
    """
    coupled = _rows_or_empty(program.coupled, len(program.cost))
    if len(coupled.rhs) != len(problem.coupled_rhs):
        raise ValueError(
            f"the matrices have {len(coupled.rhs)} coupled rows, and not {len(problem.coupled_rhs)}"
        )
    return replace(problem, **_own_fields(program, problem.shared_size))


def to_matrices(problem: Problem) -> QuadraticProgram:
    """The matrices of an LP or a QP. Any helper variables, as of an `abs` or a `max`, are the last of v."""
    functions = problem.functions
    region = problem.feasible_set
    _, domain = functions.domain()
    if not problem.has_quadratic_cost_and_affine_rows or len(domain) or problem.cones:
        raise ValueError(f"agent {problem.agent}'s part is no LP or QP")
    if region.balls or region.simplices:
        raise ValueError(f"agent {problem.agent}'s part has a ball or a simplex")
    origin = np.zeros(problem.size)
    values = functions.value(origin)
    jacobian = functions.jacobian(origin)
    coupled, local = problem.coupled_rows, problem.local_rows
    return QuadraticProgram(
        cost=np.ones(1) @ jacobian[:1],  # a dense vector, even if the matrix is sparse
        lower=region.lower.copy(),
        upper=region.upper.copy(),
        coupled=LinearRows(jacobian[coupled], -values[coupled], problem.coupled_is_inequality.copy()),
        local=LinearRows(jacobian[local], -values[local], problem.local_is_inequality.copy()),
        factor=_cost_factor(problem),
        constant=float(values[0]),
    )


def _cost_factor(problem: Problem) -> Matrix | None:
    """F with F'F = diag(d) + Σ A' diag(w) A, which is the cost's Hessian. It is None for an LP."""
    hessian = problem.functions.hessian(np.zeros(problem.size), problem.cost_weights)
    curved = hessian.diagonal_part.nonzero()[0]
    diagonal = Linear.columns(0, (problem.size,)).scaled(np.sqrt(hessian.diagonal_part)).take(curved)
    parts = [matrix * np.sqrt(weights)[:, None] for matrix, weights, _ in hessian.factors]
    factor = stacked_rows([diagonal.matrix(problem.size), *parts], problem.size)
    return factor if factor.shape[0] else None


def _own_fields(program: QuadraticProgram, shared_size: int) -> dict[str, Any]:
    """The fields of a `Problem` that do not depend on its place among the agents."""
    size = len(program.cost)
    coupled = _rows_or_empty(program.coupled, size)
    local = _rows_or_empty(program.local, size)
    region = _box(program, shared_size)
    affine = stack(
        [
            _affine(np.array([program.cost], float), np.array([program.constant], float), size),
            _affine(coupled.matrix, -coupled.rhs, size),
            _affine(local.matrix, -local.rhs, size),
        ]
    )
    factor = np.zeros((0, size)) if program.factor is None else program.factor
    arguments = _affine(factor, np.zeros(factor.shape[0]), size)
    local_blocks = _blocks("local", len(local.rhs))
    return {
        "private": _blocks("private", size - shared_size),
        "start": region.project(np.zeros(size)),
        "feasible_set": region,
        "functions": SmoothMap(affine, _half_squares(arguments, affine.size, size), size),
        "coupled_is_inequality": coupled.is_inequality,
        "local_is_inequality": local.is_inequality,
        "local_is_domain": np.zeros(len(local.rhs), bool),
        "local_rhs": local.rhs,
        "local_labels": tuple(block.label(row) for block in local_blocks for row in range(block.length)),
        "local_constraints": tuple(LocalConstraint(block, first=0) for block in local_blocks),
        "compute_digest": partial(
            _digest,
            [affine, arguments],
            [region.lower, region.upper, coupled.is_inequality, local.is_inequality],
        ),
        "helpers": 0,
        "integers": np.zeros(0, np.intp),
        "retainable": None,
        "cones": None,
        "nonsmooth": "",
        "has_weightless_domains": False,
        "tightened": np.copy,
    }


def _rows_or_empty(rows: LinearRows | None, size: int) -> LinearRows:
    """The rows with arrays of the right types, or an empty set of rows."""
    if rows is None:
        return LinearRows(np.zeros((0, size)), np.zeros(0), np.zeros(0, bool))
    if len(rows.is_inequality) != len(rows.rhs):
        raise ValueError(f"{len(rows.rhs)} rows have {len(rows.is_inequality)} senses")
    return LinearRows(rows.matrix, np.array(rows.rhs, float), np.array(rows.is_inequality, bool))


def _box(program: QuadraticProgram, shared_size: int) -> FeasibleSet:
    size = len(program.cost)
    lower, upper = np.array(program.lower, float), np.array(program.upper, float)
    if lower.shape != (size,) or upper.shape != (size,) or shared_size > size:
        raise ValueError(f"the bounds or the shared variables do not fit {size} variables")
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError("the bounds leave some variable no value")
    return FeasibleSet(lower, upper)


def _affine(matrix: Matrix, constant: Array, size: int) -> Linear:
    """matrix @ v + constant."""
    if matrix.shape != (len(constant), size):
        raise ValueError(f"a matrix has the shape {matrix.shape}, and not {(len(constant), size)}")
    if not (np.isfinite(abs(matrix).sum()) and np.isfinite(constant).all()):
        raise ValueError("a matrix, a cost or a right side is not finite")
    return replace(Linear.columns(0, (size,)).mapped(matrix), constant=constant)


def _half_squares(arguments: Linear, rows: int, size: int) -> list[Group]:
    """Σ arguments² / 2, in the first of so many rows."""
    count = arguments.size
    if not count:
        return []
    outputs = Linear(np.zeros(rows), np.zeros(count, np.intp), np.arange(count), np.full(count, 0.5))
    return [Group(Square(np.zeros(count)), arguments, outputs, size)]


def _blocks(name: str, length: int) -> tuple[Block, ...]:
    return (Block(name, length),) if length else ()


def _digest(forms: list[Linear], others: list[np.ndarray]) -> str:
    arrays = [array for form in forms for array in (form.constant, form.row, form.column, form.weight)]
    digest = hashlib.sha256()
    for array in [*arrays, *others]:
        digest.update(f"{len(array)}:".encode() + array.astype("<f8").tobytes())
    return digest.hexdigest()[:32]
