"""A point as named arrays, for commits, checkpoints and warm starts. Stored files hold the names, so they must stay."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pushpull_net.methods.newton.kkt.iterate import PrimalDual
from pushpull_net.methods.newton.kkt.scaling import Scales
from pushpull_net.methods.newton.kkt.standard_form import StandardForm
from topology_server.common.blocks import Array

State = Mapping[str, Array]

# These fields of `PrimalDual` are stored under their own names.
_ARRAYS = ("origin", "v", "y", "s", "z", "cone_s", "last_move", "drift")
_SCALARS = ("degree", "mu", "kappa", "tau", "damping", "steps")


def state_of(point: PrimalDual, prefix: str = "") -> dict[str, Array]:
    state = {name: getattr(point, name) for name in _ARRAYS}
    state |= {name: np.array(float(getattr(point, name))) for name in _SCALARS}
    state["variable_scale"] = point.scales.variables
    state["row_scale"] = point.scales.rows
    state["cost_scale"] = np.array(point.scales.cost)
    if point.form.relaxation is not None:
        state["relaxation"] = point.form.relaxation
    return {prefix + name: values for name, values in state.items()}


def point_of(form: StandardForm, state: State, prefix: str = "") -> PrimalDual | None:
    """The point that a state holds under this prefix, if it has one that fits the form."""
    own = {name.removeprefix(prefix): values for name, values in state.items() if name.startswith(prefix)}
    sizes = {"v": form.variables, "y": form.rows, "s": len(form.pairs.at)}
    if any(name not in own or len(own[name]) != size for name, size in sizes.items()):
        return None
    if "relaxation" in own:
        form = replace(form, relaxation=own["relaxation"])
    scales = Scales(variables=own["variable_scale"], rows=own["row_scale"], cost=own["cost_scale"].item())
    fields: dict[str, Any] = {name: own[name].item() for name in _SCALARS}
    fields |= {name: own[name] for name in _ARRAYS}
    return PrimalDual(form=form, scales=scales, **fields)


def migrated(form: StandardForm, old: State) -> dict[str, Array]:
    """A state of version 1, which held every position and had no embedding, as one of today's with κ = μ."""
    private = form.variables - form.shared
    all_shared = len(old["point"]) - private
    all_coupled = len(old["multipliers"])
    # These are the places, in the old arrays, of what this agent holds today.
    variables = np.append(form.positions[: form.shared], all_shared + np.arange(private))
    coupled_rows = form.positions[form.shared :] - all_shared
    state = {"point": old["point"][variables], "multipliers": old["multipliers"][coupled_rows]}
    if "t" not in old:
        return state  # it was stored before the first step

    rows = np.append(coupled_rows, np.arange(all_coupled, len(old["y"])))
    stride = old["stride"][np.append(variables, len(old["v"]) + rows)]
    degree, _, mu, *_ = old["steering"]
    cost_scale, steps, *_ = old["figures"]
    scalars = {
        "degree": degree,
        "mu": mu,
        "kappa": mu,
        "tau": 1,
        "damping": 0,
        "steps": steps,
        "cost_scale": cost_scale,
    }
    state |= {name: np.array(float(value)) for name, value in scalars.items()}
    return state | {
        "origin": old["origin"][variables],
        "v": old["v"][variables],
        "y": old["y"][rows],
        "s": old["t"],
        "z": old["z"],
        "cone_s": np.zeros(0),
        "last_move": stride,
        "drift": stride,
        "variable_scale": old["span"][variables],
        "row_scale": old["reach"][rows],
    }
