"""The functions that an expression may call, and what to say about those that it may not."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import NamedTuple

from pushpull_net.model.compiler.forms.sparse import Value
from pushpull_net.model.compiler.functions import affine, nonsmooth, smooth
from pushpull_net.model.compiler.parser import FunctionCall, Node
from pushpull_net.model.oracle import kernels
from pushpull_net.model.validation.locations import quoted
from topology_server.common.errors import InputError, suggestion

Function = Callable[..., Value]


def _by_name(*functions: Function) -> dict[str, Function]:
    return {function.__name__.rstrip("_"): function for function in functions}


AFFINE: Mapping[str, Function] = {
    **_by_name(affine.sum_, affine.mean, affine.diff, affine.cumsum, affine.hstack, affine.vstack),
    **_by_name(affine.reshape, affine.vec, affine.diag, affine.trace, affine.multiply),
}
FUNCTIONS: Mapping[str, Function] = {
    **AFFINE,
    **_by_name(smooth.square, smooth.sum_squares, smooth.quad_form, smooth.power, smooth.huber),
    "sqrt": smooth.of_kernel(kernels.Sqrt, 0.5),
    "inv_pos": smooth.of_kernel(kernels.InvPos, -1),
    "exp": smooth.of_kernel(kernels.Exp),
    "log": smooth.of_kernel(kernels.Log),
    "log2": smooth.of_kernel(kernels.Log, factor=1 / math.log(2)),
    "log10": smooth.of_kernel(kernels.Log, factor=1 / math.log(10)),
    "logistic": smooth.of_kernel(kernels.Logistic),
    "entr": smooth.of_kernel(kernels.Entr),
    **_by_name(smooth.log1p, smooth.log_sum_exp, smooth.rel_entr, smooth.kl_div),
    **_by_name(nonsmooth.abs_, nonsmooth.pos, nonsmooth.neg, nonsmooth.max_, nonsmooth.min_),
    **_by_name(nonsmooth.maximum, nonsmooth.minimum, nonsmooth.sum_largest, nonsmooth.sum_smallest),
    **_by_name(nonsmooth.norm, nonsmooth.norm1, nonsmooth.norm2, nonsmooth.norm_inf, nonsmooth.tv),
    **_by_name(nonsmooth.quad_over_lin, nonsmooth.geo_mean),
}

_REFUSED = {
    "sin cos tan tanh sigmoid sign floor ceil round prod": "is not convex; use a convex model of it",
    "lambda_max lambda_min log_det sigma_max normnuc matrix_frac": "needs a semidefinite cone, which no method has",
    "ln": "is called log here",
    "pow": "is called power here",
    "pnorm": "is called norm here",
    "relu hinge": "is called pos here",
    "dot": "is written a @ x here",
    "softplus": "is called logistic here",
}
_REMEDIES = {name: remedy for names, remedy in _REFUSED.items() for name in names.split()}


class Binding(NamedTuple):
    """A call, with each argument under its parameter. Those left to their defaults are absent."""

    name: str
    function: Function
    arguments: list[tuple[inspect.Parameter, Node]]  # in the order of the parameters


def bind(call: FunctionCall, own: Collection[str]) -> Binding:
    """`own` names the agent's Python terms, which hide the built-in functions."""
    name = call.name if call.name in own else call.name.lower()
    function = smooth.python_term if call.name in own else FUNCTIONS.get(name)
    if function is None:
        if name in _REMEDIES:
            raise InputError(f"{name} {_REMEDIES[name]}")
        known = [*FUNCTIONS, *own]
        tail = suggestion(call.name[:80], known) or f"; the functions are {', '.join(known)}"
        raise InputError(f"unknown function {quoted(call.name)}{tail}")
    named, more = _parameters(function)
    listed = ", ".join(parameter.name for parameter in named.values())
    usage = f"write {name}({listed}, ...)" if more else f"write {name}({listed})"
    given: dict[str, Node] = {}
    rest = []
    for position, (keyword, node) in enumerate(call.arguments):
        if keyword is None and position >= len(named):
            if not more:
                raise InputError(f"{name} has too many arguments; {usage}")
            rest.append((more, node))
            continue
        key = keyword.lower() if keyword else list(named)[position]
        if key in given or key not in named:
            raise InputError(f"{name} cannot take {quoted(key)} here; {usage}")
        given[key] = node
    for key, parameter in named.items():
        if key not in given and parameter.default is parameter.empty:
            raise InputError(f"{name} needs its argument {parameter.name}; {usage}")
    return Binding(name, function, [(named[key], given[key]) for key in named if key in given] + rest)


@cache
def _parameters(function: Function) -> tuple[dict[str, inspect.Parameter], inspect.Parameter | None]:
    """Those with names, by their names in lower case, and the one that takes any more."""
    _, *found = inspect.signature(function).parameters.values()
    more = found.pop() if found[-1].kind is inspect.Parameter.VAR_POSITIONAL else None
    return {parameter.name.lower(): parameter for parameter in found}, more
