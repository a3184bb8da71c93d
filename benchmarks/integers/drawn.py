"""Small mixed-integer problems drawn from a seed, with their optima, and a judge that uses none of the product's code.

Agent i has v = (x, z, u): the shared variables, its integers, and its continuous ones. The problem is

    minimise Σ_i c_i . v_i + Σ_k q_ik (v_ik - m_ik)²   subject to   G_i v_i <= h_i,   Σ_i A_i v_i <= b or == b.
"""

from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np
import scipy.linalg

import pushpull_net

PROMISE = (
    1e-5  # This is what `optimal` promises at the default tolerance, and what a checked point's rows do.
)


@dataclass
class Owner:
    integers: int
    lower: np.ndarray  # These two are of (z, u).
    upper: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    centre: np.ndarray
    own_matrix: np.ndarray
    own_rhs: np.ndarray
    coupling: np.ndarray


@dataclass
class Drawn:
    shared: int  # Each shared variable lies in [0, 3].
    owners: list[Owner]
    rhs: np.ndarray
    equalities: int  # So many of the first coupled rows are equalities.

    def scenario(self) -> dict:
        rows = {"balance": slice(self.equalities), "limit": slice(self.equalities, None)}
        rows = {name: span for name, span in rows.items() if len(self.rhs[span])}
        senses = {"balance": "==", "limit": "<="}
        return {
            "variables": {"x": {"size": self.shared, "lower": 0, "upper": 3}} if self.shared else {},
            "constraints": {
                name: {"sense": senses[name], "size": len(self.rhs[span]), "rhs": self.rhs[span]}
                for name, span in rows.items()
            },
            "agents": {f"a{i}": self._table(owner, rows) for i, owner in enumerate(self.owners)},
        }

    def _table(self, owner: Owner, rows: dict[str, slice]) -> dict:
        first_continuous = self.shared + owner.integers
        spans = {
            "x": slice(self.shared),
            "z": slice(self.shared, first_continuous),
            "u": slice(first_continuous, None),
        }
        spans = {name: span for name, span in spans.items() if len(owner.cost[span])}
        lower = np.append(np.zeros(self.shared), owner.lower)
        upper = np.append(np.zeros(self.shared), owner.upper)
        data = {"h": owner.own_rhs}

        def product(name: str, matrix: np.ndarray) -> str:
            data.update({name + variable: matrix[..., span] for variable, span in spans.items()})
            return " + ".join(f"{name}{variable} @ {variable}" for variable in spans)

        cost = product("c", owner.cost)
        for name, span in spans.items():
            if owner.curvature[span].any():
                data |= {f"q{name}": owner.curvature[span], f"m{name}": owner.centre[span]}
                cost += f" + q{name} @ square({name} - m{name})"
        return {
            "variables": {
                name: {
                    "size": len(lower[span]),
                    "lower": lower[span],
                    "upper": upper[span],
                    "integer": name == "z",
                }
                for name, span in spans.items()
                if name != "x"
            },
            "minimize": cost,
            "terms": {name: product(name, owner.coupling[span]) for name, span in rows.items()},
            "subject_to": [product("G", owner.own_matrix) + " <= h"],
            "data": data,
        }


def draw(seed: int) -> Drawn:
    """A planted point meets every row. In one problem in five the coupled rows are then moved, so that it may not."""
    rng = np.random.default_rng(seed)
    shared = int(rng.integers(1, 3)) if rng.random() < 0.2 else 0
    rows = int(rng.integers(1, 5))
    equalities = int(rng.integers(1, min(rows, 2) + 1)) if rng.random() < 0.4 else 0
    style = _Style(
        is_whole=rng.random() < 0.5,
        is_quadratic=rng.random() < 0.35,
        has_continuous=rng.random() < 0.6,
        is_packing=rng.random() < 0.5,
        widest=int(rng.choice([1, 1, 3, 6])),
    )
    x = rng.uniform(0, 3, shared)
    owners = []
    total = np.zeros(rows)
    for i in range(rng.integers(2, 7)):
        has_integers = i == 1 or rng.random() < 0.85
        owner, planted = _owner(rng, style, has_integers, x, rows, equalities)
        owners.append(owner)
        total += owner.coupling @ planted
    rhs = total + (np.arange(rows) >= equalities) * rng.uniform(0, 2, rows)
    if rng.random() < 0.2:
        rhs -= rng.uniform(0, 8 * len(owners), rows).round()
    return Drawn(shared, owners, rhs, equalities)


class _Style(NamedTuple):
    is_whole: bool  # The coefficients are whole numbers.
    is_quadratic: bool
    has_continuous: bool
    is_packing: bool  # The coefficients are positive and the costs negative, so that the limits bind.
    widest: int  # This is the largest upper bound of an integer.


def _owner(rng, style: _Style, has_integers: bool, x: np.ndarray, rows: int, equalities: int):
    integers = int(rng.integers(1, 6)) if has_integers else 0
    continuous = int(rng.integers(0, 4)) if style.has_continuous else 0
    continuous = continuous if has_integers else max(continuous, 1)
    upper = np.append(rng.integers(1, style.widest + 1, integers), rng.uniform(1, 5, continuous))
    z = rng.integers(0, upper[:integers] + 1)
    u = rng.uniform(0, upper[integers:])
    size = len(x) + integers + continuous

    def matrix(count: int, is_whole: bool) -> np.ndarray:
        entries = rng.uniform(0.5 if style.is_packing else -4, 5, (count, size)) * (
            rng.random((count, size)) < 0.8
        )
        return entries.round() if is_whole else entries

    # A continuous variable may be switched by an integer: least z <= u <= upper z.
    switches = []
    for k in range(min(integers, continuous)):
        if rng.random() < 0.5:
            u[k] = 0 if z[k] == 0 else max(u[k], 0.3 * upper[integers + k] * z[k] / upper[k])
            on, power = np.eye(size)[[len(x) + k, len(x) + integers + k]]
            most = upper[integers + k]
            switches += [power - most * on, 0.3 * most / upper[k] * on - power]
    planted = np.concatenate([x, z, u])
    own_matrix = matrix(int(rng.integers(1, 3)), style.is_whole)
    own_rhs = own_matrix @ planted + rng.uniform(0, 4, len(own_matrix))
    # An equality on integers alone, with coefficients that are not whole, would have just the planted point.
    coupling = np.vstack(
        [
            matrix(equalities, style.is_whole or not style.has_continuous),
            matrix(rows - equalities, style.is_whole),
        ]
    )
    owner = Owner(
        integers,
        lower=np.zeros(len(upper)),
        upper=upper,
        cost=rng.uniform(-10, -1 if style.is_packing else 10, size),
        curvature=rng.uniform(0, 3, size) * (rng.random(size) < 0.7) * style.is_quadratic,
        centre=rng.uniform(-1, 3, size),
        own_matrix=np.vstack([own_matrix, *switches]),
        own_rhs=np.append(own_rhs, np.zeros(len(switches))),
        coupling=coupling,
    )
    return owner, planted


class Undivided:
    """The whole problem, in the variables (x, z_1, u_1, z_2, u_2, ...)."""

    def __init__(self, drawn: Drawn) -> None:
        owners = drawn.owners
        picks = scipy.linalg.block_diag(np.eye(drawn.shared), *(np.eye(len(one.upper)) for one in owners))
        ends = np.cumsum([drawn.shared, *(len(one.upper) for one in owners)])
        # Each of these matrices takes the whole vector to one agent's v.
        own = [picks[np.r_[: drawn.shared, ends[i] : ends[i + 1]]] for i in range(len(owners))]
        pairs = list(zip(owners, own, strict=True))
        self.lower = np.concatenate([np.zeros(drawn.shared), *(one.lower for one in owners)])
        self.upper = np.concatenate([np.full(drawn.shared, 3.0), *(one.upper for one in owners)])
        self.is_integer = np.concatenate(
            [np.zeros(drawn.shared, bool), *(np.arange(len(one.upper)) < one.integers for one in owners)]
        )
        self.cost = sum(one.cost @ pick for one, pick in pairs)
        self.matrix = np.vstack(
            [sum(one.coupling @ pick for one, pick in pairs), *(one.own_matrix @ pick for one, pick in pairs)]
        )
        self.rhs = np.concatenate([drawn.rhs, *(one.own_rhs for one in owners)])
        self.is_equality = np.arange(len(self.rhs)) < drawn.equalities
        curvature = np.concatenate([one.curvature for one in owners])
        self.curvature = curvature[curvature > 0]
        self.arguments = np.vstack(own)[curvature > 0]
        self.centre = np.concatenate([one.centre for one in owners])[curvature > 0]

    def cost_at(self, v: np.ndarray) -> float:
        return float(self.cost @ v + self.curvature @ (self.arguments @ v - self.centre) ** 2)

    def violation(self, v: np.ndarray) -> float:
        rows = self.matrix @ v - self.rhs
        rows = np.where(self.is_equality, np.abs(rows), rows) / (1 + np.abs(self.rhs))
        return float(max(rows.max(), (self.lower - v).max(), (v - self.upper).max()))

    def optimum(self) -> float:
        """By HiGHS, with Kelley's cutting planes on the squares. It is infinite if there is no feasible point."""
        size = len(self.cost)
        squares = len(self.curvature)
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("mip_rel_gap", 0.0)
        # The product's MILPs have presolve on, so a fault in it would show.
        highs.setOptionValue("presolve", "off")
        columns = np.arange(size + squares)
        highs.addVars(size, self.lower, self.upper)
        highs.addVars(squares, np.zeros(squares), np.full(squares, np.inf))
        highs.changeColsCost(len(columns), columns, np.append(self.cost, self.curvature))
        highs.changeColsIntegrality(size, columns[:size], self.is_integer.astype(np.uint8))

        def add_row(row: np.ndarray, lower: float, upper: float) -> None:
            (used,) = row.nonzero()
            highs.addRow(lower, upper, len(used), used, row[used])

        for row, rhs, is_equality in zip(self.matrix, self.rhs, self.is_equality, strict=True):
            add_row(row, rhs if is_equality else -np.inf, rhs)
        best = np.inf
        while True:
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
                return np.inf
            assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
            v = np.array(highs.getSolution().col_value[:size])
            best = min(best, self.cost_at(v))
            if best - highs.getObjectiveValue() <= 1e-6 * (self.curvature.sum() + 1):
                return best
            # With s = v_k - m, the tangent of s² at a is t >= 2 a s - a².
            a = self.arguments @ v - self.centre
            tangents = np.hstack([2 * a[:, None] * self.arguments, -np.eye(squares)])
            for row, rhs in zip(tangents, a**2 + 2 * a * self.centre, strict=True):
                add_row(row, -np.inf, rhs)


class Verdict(NamedTuple):
    status: str
    faults: list[str]  # Each of these makes the result false.
    is_feasible: bool  # The problem has a feasible point.
    excess: float  # This is (cost - optimum) / |optimum|, and is infinite with no point.


def judge(drawn: Drawn, result: pushpull_net.Result, gap: float = 0.01) -> Verdict:
    whole = Undivided(drawn)
    optimum = whole.optimum()
    allowed = PROMISE * (1 + abs(optimum)) + 1e-6 * whole.curvature.sum()
    has_point = np.isfinite(result.objective) and result.status != "infeasible"
    faults = []
    if result.status == "infeasible" and optimum < np.inf:
        faults.append("a feasible problem was called infeasible")
    if result.status not in ("optimal", "feasible", "infeasible") and result.reason != "stalled":
        faults.append(f"it ended {result.status}: {result.message}")
    if result.bound > optimum + allowed / 10:
        faults.append(f"the bound {result.bound} is above the optimum {optimum}")
    if result.status in ("optimal", "feasible") and not (has_point and result.gap <= max(gap, PROMISE)):
        faults.append(f"it ended {result.status} with the gap {result.gap}")
    if has_point:
        own = (
            agent.variables[name]
            for agent in result.agents.values()
            for name in "zu"
            if name in agent.variables
        )
        v = np.concatenate([result.variables.get("x", np.zeros(0)), *own])
        if not whole.violation(v) <= PROMISE or (v != v.round())[whole.is_integer].any():
            faults.append(f"the point is not whole, or violates a row by {whole.violation(v):.1e}")
        if abs(whole.cost_at(v) - result.objective) > 1e-9 * (1 + abs(result.objective)):
            faults.append(f"the point costs {whole.cost_at(v)}, and not {result.objective}")
        if result.objective < optimum - allowed or optimum == np.inf:
            faults.append(f"the cost {result.objective} is below the optimum {optimum}")
        if result.status == "optimal" and result.objective > optimum + allowed:
            faults.append(f"the cost {result.objective} is not the optimum {optimum}")
    excess = (result.objective - optimum) / max(abs(optimum), PROMISE) if has_point else np.inf
    return Verdict(result.status, faults, optimum < np.inf, excess)
