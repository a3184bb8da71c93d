"""The step that the agents find together is the one that a dense solve of the whole KKT system gives."""

import numpy as np
import pytest
import scipy.sparse as sp

from pushpull_net.methods.newton.directions import Candidate
from pushpull_net.methods.newton.embedding import InteriorPoint
from pushpull_net.methods.newton.kkt.assembly import stated_form
from pushpull_net.methods.newton.kkt.cones import NesterovTodd, SecondOrderCones
from pushpull_net.methods.newton.kkt.equations import NewtonEquations
from pushpull_net.methods.newton.kkt.scaling import curtis_reid, inside_bounds
from pushpull_net.methods.newton.reduces import step_reduces
from pushpull_net.methods.newton.start import cold_start
from pushpull_net.methods.newton.termination.monitor import Optimality
from pushpull_net.model.oracle.linear import to_dense
from tests.methods.newton.lockstep import compact_problems, in_step
from tests.support.awkward_problems import FREE, PLUS, agent, box, problem


def mixed(size):
    """Shared and private variables, local rows of both kinds, and coupled rows that not every agent has."""
    rng = np.random.default_rng(size)
    data = {
        "c": rng.uniform(1, 2, size),
        "P": sp.csr_array(rng.normal(size=(5, size)) * (rng.random((5, size)) < 0.5)),
    }
    return problem(
        agent("sum_squares(x - 1) + p", "p >= x[0]", terms={"cap": "p + exp(x[1])"}, p=PLUS),
        agent(
            "c @ square(u - 1) + x[0]",
            "u[1:] - u[:-1] <= c[1:]",
            data=data,
            terms={"flow": "P @ u"},
            u=box(-3, 4, size=size),
        ),
        agent(
            "square(w - x[1])",
            "w + q == 2",
            terms={"cap": "square(w)", "flow": "q * [1, 2, 3, 4, 5]"},
            w=FREE,
            q=PLUS,
        ),
        x=box(-2, [3, np.inf], size=2),
    ) | {"constraints": {"cap": {"sense": "<=", "rhs": 9}, "flow": {"sense": "==", "size": 5, "rhs": 1}}}


def after_a_step(compiled):
    form = stated_form(compiled)
    scale, v = yield from curtis_reid(form, compiled.start)
    method = InteriorPoint(
        (yield from cold_start(form, inside_bounds(form, v, scale), scale)), Optimality(1e-6, most_steps=1)
    )
    yield from method.run()
    equations = NewtonEquations(method.point)
    reduces = step_reduces(method.point, method.monitor.tol)
    predictor = yield from method._predict(equations, reduces)
    return equations, predictor, (yield from method._correct(equations, predictor, reduces))


class WholeSystem:
    """The embedding's equations in (Δv, Δy, Δs, Δz, dτ, dκ), with nothing eliminated."""

    def __init__(self, parts):
        count, self.places, pairs = parts[0].point.form.width, [], []
        for part in parts:
            form = part.point.form
            place = np.full(form.variables + form.rows, -1)
            place[form.at_positions] = form.positions
            place[place < 0] = count + np.arange(local := (place < 0).sum())
            count += local
            self.places.append(place)
            pairs += [
                (place[at], sign, at < form.variables) for at, sign in zip(*form.pairs[:2], strict=True)
            ]
        self.s, self.z = (np.concatenate([getattr(part.point, name) for part in parts]) for name in "sz")
        self.kappa, self.count, p = parts[0].point.kappa, count, len(pairs)
        self.K, self.r, self.sign = np.zeros((count + 2 * p,) * 2), np.zeros(count + 2 * p), np.ones(count)
        for part, place in zip(parts, self.places, strict=True):
            form, J = part.point.form, to_dense(part.derivatives.jacobian)
            block = np.block([[part.derivatives.hessian.dense(), J.T], [J, np.zeros((len(J), len(J)))]])
            self.K[np.ix_(place, place)] += block + np.diag(part.regularisation * form.is_owned)
            self.r[place] += np.append(part.derivatives.gradient + part.point.y @ J, part.g)
            self.sign[place[form.variables :]] = -1
        for k, (at, sign, is_bound) in enumerate(pairs):
            s, z = count + k, count + p + k
            if is_bound:  # Δs = ±Δv, and ∓z is part of r_v
                self.K[at, z], self.K[s, [s, at]] = -sign, (1, -sign)
                self.r[at] -= sign * self.z[k]
            else:  # Δz = Δy, and s is part of r_y
                self.K[at, s], self.K[s, [z, at]] = 1, (1, -1)
                self.r[at] += self.s[k]
            self.K[z, [s, z]] = self.z[k], self.s[k]

    def direction(self, sigma, products):
        """(Δv, Δy), dτ, and Mehrotra's products ds dz and dτ dκ."""
        s, z, kappa, count, p = self.s, self.z, self.kappa, self.count, len(self.s)
        mu = (s @ z + kappa) / (p + 1)
        column = self.r + np.append(np.zeros(count + p), 2 * s * z)
        row = np.append(self.sign * self.r[:count], np.zeros(2 * p))
        side = -(1 - sigma) * self.r + np.append(np.zeros(count + p), sigma * mu - s * z - products[:-1])
        matrix = np.block([[self.K, column[:, None]], [row, -(s @ z + kappa)]])
        unknowns, ds, dz, (dtau,) = np.split(
            np.linalg.solve(matrix, np.append(side, products.sum())), [count, count + p, count + 2 * p]
        )
        dkappa = sigma * mu - kappa - kappa * dtau - products[-1]
        return unknowns, dtau, np.append((ds + dtau * s) * (dz + dtau * z), dtau * dkappa)


@pytest.mark.parametrize("size", [6, 250], ids=["dense", "sparse"])
def test_the_distributed_step_solves_the_whole_kkt_system(size):
    problems = compact_problems(mixed(size))
    parts, predictors, correctors = zip(*in_step(list(map(after_a_step, problems)), problems), strict=True)
    assert len(problems[1].positions) < problems[1].width
    whole = WholeSystem(parts)

    affine, dtau, products = whole.direction(0, np.zeros(len(whole.s) + 1))
    corrected, corrected_dtau, _ = whole.direction(correctors[0].sigma[Candidate.MEHROTRA], products)
    assert abs(dtau) > 1e-3 and parts[0].point.steps > 0
    for place, predictor, corrector in zip(whole.places, predictors, correctors, strict=True):
        assert (predictor.dtau, corrector.dtau[Candidate.MEHROTRA]) == pytest.approx(
            (dtau, corrected_dtau), rel=1e-7
        )
        assert predictor.direction.unknowns[:, 0] == pytest.approx(affine[place], rel=1e-6, abs=1e-9)
        assert corrector.directions.unknowns[:, Candidate.MEHROTRA] == pytest.approx(
            corrected[place], rel=1e-6, abs=1e-9
        )


def test_nesterov_todd_scaling_takes_z_to_s():
    cones, rng = SecondOrderCones(np.array([3, 1, 5])), np.random.default_rng(0)
    s, z = (cones.with_heads(cones.tail_norm(x) + rng.random((3, 1)), x) for x in rng.normal(size=(2, 9, 1)))
    diagonal, a, b = NesterovTodd(cones, s, z).squared()
    same_cone = cones.cone[:, None] == cones.cone
    assert (np.diag(diagonal) + same_cone * (np.outer(a, a) - np.outer(b, b))) @ z == pytest.approx(s)

    direction = rng.normal(size=(9, 1)) - 3 * cones.identity
    edge = s + direction / cones.rate(s, direction)
    assert (edge[cones.heads] - cones.tail_norm(edge)).min() == pytest.approx(0, abs=1e-12)
