"""Small scenarios, and checks that several of the model's test files make."""

from dataclasses import replace

import numpy as np
import pytest

from pushpull_net.model.oracle.linear import to_dense
from pushpull_net.model.scenario import scenario_from_dict
from topology_server.common.errors import InputError

DATA = {
    "A": np.array([[1.0, -2.0, 0.5], [0.3, 0.0, 2.0]]),
    "b": np.array([0.5, -1.0]),
    "P": np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 4.0]]),
}


def one_agent(x=None, constraints=None, **agent):
    """A scenario with shared `x` of size 3, the data above, and agent `a` with private scalar `p`."""
    agents = {"a": {"variables": {"p": {}}, **agent}}
    variables = {"x": {"size": 3} if x is None else x}
    return scenario_from_dict(
        {"variables": variables, "constraints": constraints, "data": DATA, "agents": agents}
    )


def refusal(action, *args, **keywords):
    with pytest.raises(InputError) as caught:
        action(*args, **keywords)
    return str(caught.value)


def fingerprint(scenario):
    """Equal for two scenarios that state the same problem, however it is spelt."""
    found = [replace(scenario.manifest, method=scenario.manifest.method.lower())]
    for name in scenario.agents:
        problem = scenario.problem(name)
        region, v = problem.feasible_set, problem.start + np.linspace(0.1, 0.9, problem.size)
        arrays = [region.lower, region.upper, problem.start, problem.local_is_inequality]
        arrays += [problem.coupled_is_inequality, problem.functions.value(v), problem.functions.jacobian(v)]
        found += [region.balls, region.simplices, *(array.tolist() for array in arrays)]
    return found


def assert_derivatives(functions, v, rng):
    """Every way to a derivative agrees with finite differences along a random direction."""
    weights, direction, step = rng.normal(size=functions.rows), rng.uniform(-1, 1, len(v)), 1e-6
    rows, gradient = functions.value_and_gradient(v, weights)
    ahead, behind = (functions.value_and_gradient(v + s * direction, weights) for s in (step, -step))
    jacobian, curvature = functions.jacobian(v), functions.hessian(v, weights)
    assert np.isfinite(rows).all()
    assert rows == pytest.approx(functions.value(v), rel=1e-12, abs=1e-12)
    assert gradient == pytest.approx(weights @ jacobian, rel=1e-10, abs=1e-10)
    saddle_gradient = functions.saddle_gradient()
    saddle = saddle_gradient(np.append(weights[1:], v))
    saddle_gradient(np.append(2 * weights[1:], v))  # A later call must leave an earlier answer as it is.
    expected = np.append(rows[1:], np.append(1, weights[1:]) @ jacobian)
    assert saddle == pytest.approx(expected, rel=1e-10, abs=1e-10)
    noise = 1e-6 + 1e-9 * np.abs(rows).max()
    assert jacobian @ direction == pytest.approx((ahead[0] - behind[0]) / (2 * step), rel=1e-5, abs=noise)
    noise = 1e-5 + 1e-9 * np.abs(gradient).max()
    assert curvature.times(direction) == pytest.approx(
        (ahead[1] - behind[1]) / (2 * step), rel=1e-4, abs=noise
    )
    if len(v) <= 500:
        hessian, scale = to_dense(curvature.dense()), np.abs(direction)
        assert hessian @ direction == pytest.approx(curvature.times(direction), rel=1e-6, abs=1e-6)
        assert curvature.diagonal() == pytest.approx(hessian.diagonal(), rel=1e-6, abs=1e-6)
        assert (curvature.abs_row_sums(scale) >= np.abs(hessian) @ scale * (1 - 1e-9) - 1e-9).all()


def bytes_in(folder):
    """All that the files in a folder and below it hold."""
    return b"\n".join(path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file())
