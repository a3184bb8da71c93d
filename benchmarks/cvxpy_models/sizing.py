"""Geometric programs: power control, and the sizing of structures, circuits and stocks."""

import cvxpy as cp
import numpy as np

from benchmarks.cvxpy_models.judging import Owned, model


@model
def power_control(rng):
    """The least total power at which every link has its ratio of signal to interference and noise."""
    n = 6
    gain = rng.uniform(0.01, 0.06, (n, n)) + np.diag(rng.uniform(0.8, 1.2, n))
    noise = cp.Parameter(n, pos=True, value=rng.uniform(0.3, 0.6, n))
    power = cp.Variable(n, pos=True, name="power")
    interference = [noise[i] + sum(gain[i, j] * power[j] for j in range(n) if j != i) for i in range(n)]
    quality = [interference[i] / (gain[i, i] * power[i]) <= 1 / 2.5 for i in range(n)]
    problem = cp.Problem(cp.Minimize(cp.sum(power)), [*quality, power >= 0.1, power <= 8])
    agents = {f"link{i}": [power[i], noise[i], quality[i]] for i in range(n)}
    return Owned(problem, agents, quality, [power], gp=True)


@model
def box_volumes(rng):
    """Boxes of the greatest product of volumes, which share the material for their walls and a floor."""
    height, width, depth = (cp.Variable(3, pos=True, name=name) for name in ("height", "width", "depth"))
    price = rng.uniform(1, 3, 3)
    walls = 2 * price @ (cp.multiply(height, width) + cp.multiply(height, depth)) <= 300
    floor = width @ depth <= 20
    shape = [height / width >= 0.5, height / width <= 2, depth / width >= 1.2, depth / width <= 2]
    problem = cp.Problem(
        cp.Maximize(cp.prod(height) * cp.prod(width) * cp.prod(depth)), [walls, floor, *shape]
    )
    agents = {f"box{k}": [height[k], width[k], depth[k]] for k in range(3)}
    return Owned(problem, agents, [walls, floor], [height, width, depth], gp=True)


@model
def cantilever_beam(rng):
    """The lightest beam of rectangular segments, with limits on each one's stress and on the tip's deflection."""
    n = 6
    force = rng.uniform(0.8, 1.2)
    width = cp.Variable(n, pos=True, name="width")
    height = cp.Variable(n, pos=True, name="height")
    lever = np.arange(1.0, n + 1)
    stress = cp.multiply(6 * force * lever, cp.multiply(width, height**2) ** -1) <= 1
    compliance = 4 * force * (lever**3 - (lever - 1) ** 3)
    deflection = compliance @ cp.multiply(width, height**3) ** -1 <= 10
    limits = [width >= 0.1, height <= 6, height / width <= 5, height / width >= 0.2]
    problem = cp.Problem(cp.Minimize(width @ height), [stress, deflection, *limits])
    agents = {f"span{k}": [width[2 * k : 2 * k + 2], height[2 * k : 2 * k + 2]] for k in range(3)}
    return Owned(problem, agents, [deflection], [width, height], gp=True)


@model
def gate_sizing(rng):
    """The least delay on the slowest path of a circuit in the RC model, within its area and its power."""
    fan_out = [[3], [3, 4], [4, 6], [5, 6], [6], [], []]
    paths = [[0, 3, 5], [0, 3, 6], [1, 3, 5], [1, 3, 6], [1, 4, 6], [2, 4, 6], [2, 6]]
    size = cp.Variable(7, pos=True, name="size")
    load = [sum(1 + size[j] for j in driven) if driven else 10 for driven in fan_out]
    delay = [load[i] / size[i] for i in range(7)]
    budgets = [cp.sum(size) <= 25, rng.uniform(0.5, 2, 7) @ size <= 30]
    slowest = cp.maximum(*(sum(delay[i] for i in path) for path in paths))
    problem = cp.Problem(cp.Minimize(slowest), [*budgets, size >= 1])
    agents = {"inputs": [size[:3]], "middle": [size[3:5]], "outputs": [size[5:]]}
    return Owned(problem, agents, budgets, [size], gp=True)


@model
def order_quantities(rng):
    """Economic order quantities of shops that share a warehouse and a number of deliveries."""
    lots = [cp.Variable(3, pos=True, name=f"lot{k}") for k in range(4)]
    demands = rng.uniform(200, 2000, (4, 3))
    orders = [cp.sum(demand / lot) for demand, lot in zip(demands, lots, strict=True)]
    costs = [rng.uniform(20, 80) * orders[k] + rng.uniform(0.5, 2, 3) @ lots[k] for k in range(4)]
    limits = [sum(rng.uniform(0.5, 1.5, 3) @ lot for lot in lots) <= 1500, sum(orders) <= 150]
    problem = cp.Problem(cp.Minimize(sum(costs)), limits)
    return Owned(problem, {f"shop{k}": [lots[k], costs[k]] for k in range(4)}, limits, lots, gp=True)
