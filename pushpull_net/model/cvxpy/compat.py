"""All that we use of CVXPY beyond its public API. `scripts/run.py cvxpy` tests it on each minor version."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints.constraint import Constraint
from cvxpy.lin_ops import lin_utils
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dgp2dcp.canonicalizers import DgpCanonMethods
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.matrix_stuffing import extract_mip_idx
from cvxpy.reductions.solution import Solution

__all__ = ["AffAtom", "Atom", "Constraint", "Elementwise"]

# For `Problem.solve`. In a quadratic objective, CVXPY 1.5 takes the denominator of quad_over_lin for a constant.
SOLVE_OPTIONS = {"use_quad_obj": not cp.__version__.startswith("1.5.")}

# The classes that CVXPY has renamed from one version to the next.
_RENAMED = {"geo_mean": "geomean", "huberatom": "huber", "perspectiveatom": "perspective"}
# The attributes that hold an expression which is not among the `args`, and which the translation follows.
_OPTIONS = {"huber": "M", "huberperspectiveatom": "M", "power": "p"}


def kind_of(item: Any) -> str:
    """The name of its class in lower case, which holds across versions. An approximation counts as its atom."""
    return kinds_of(item)[0]


def kinds_of(item: Any) -> tuple[str, ...]:
    """Its own kind, and then those of its base classes."""
    return _kinds(item.__class__)


@cache
def _kinds(own: type) -> tuple[str, ...]:
    names = (base.__name__.lower().removesuffix("approx") for base in own.__mro__)
    return tuple(_RENAMED.get(name, name) for name in names)


def options_of(atom: Any) -> list[Any]:
    """huber's M, or power's p."""
    option = getattr(atom, _OPTIONS.get(kind_of(atom), ""), None)
    return [option] if isinstance(option, cp.Expression) else []


def parameters_in(*items: Any) -> list[Any]:
    """`parameters()` misses those in suppfunc, and in some versions those in an option or a bound."""
    found = []
    seen: set[int] = set()
    pending = list(reversed(items))
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, cp.Parameter):
            found.append(item)
        elif isinstance(item, cp.Expression | Constraint):  # and not the problem in a partial_optimize
            pending += reversed([*item.args, *options_of(item), *_held_aside(item)])
    return found


def _held_aside(item: Any) -> list[Any]:
    """Such as perspective's f or a power cone's alpha. No name is assumed, so a new version cannot hide one."""
    if isinstance(item, cp.Variable):
        held = item.attributes.get("bounds") or ()
    else:
        followed = {id(each) for each in (*item.args, *options_of(item))}
        held = [each for each in vars(item).values() if id(each) not in followed]
    return [each for each in held if isinstance(each, cp.Expression)]


def parameters_read_once(item: Any) -> list[Any]:
    """Those of which the reduction of this atom or cone takes the present values."""
    return parameters_in(*_held_aside(item))


def has_reduction(atom: Any) -> bool:
    return type(atom) in CANON_METHODS


def reduction(atom: Any, arguments: Sequence[Any]) -> tuple[Any, list[Any]]:
    """An affine expression in new Variables, and the constraints under which it can stand for the atom."""
    # A reduction starts its Variables from the values of the user's, and fails on some that a solve leaves.
    values = [(variable, variable._value) for variable in atom.variables()]
    try:
        for variable, _ in values:
            variable._value = None
        return CANON_METHODS[type(atom)](atom, arguments, **_solver_context(atom))
    finally:
        for variable, value in values:
            variable._value = value


def _solver_context(atom: Any) -> dict[str, Any]:
    """From CVXPY 1.10, the reduction of suppfunc must be told which cones may describe its set."""
    if kind_of(atom) != "suppfuncatom" or not hasattr(atom._parent, "_conic_repr_of_set"):
        return {}
    from cvxpy.utilities.solver_context import SolverInfo

    # PSD is among them, so that such a set comes back whole and is refused by name.
    cones = {cp.Zero, cp.NonNeg, cp.SOC, cp.ExpCone, cp.PowCone3D, cp.PowConeND, cp.PSD}
    return {"solver_context": SolverInfo(supported_constraints=frozenset(cones))}


def in_logarithms(atom: Any, arguments: Sequence[Any]) -> tuple[Any, list[Any]]:
    """`Dgp2Dcp` on one atom: its logarithm from those of its arguments, and the constraints of any new Variables."""
    dgp2dcp = Dgp2Dcp()
    dgp2dcp.canon_methods = DgpCanonMethods()
    return dgp2dcp.canonicalize_expr(atom, list(arguments))


def in_real_parts(atom: Any, real: Sequence[Any], imag: Sequence[Any]) -> tuple[Any, Any]:
    """`Complex2Real` on one atom: its real and imaginary parts from those of its arguments. None stands for 0."""
    return Complex2Real().canonicalize_expr(atom, list(real), list(imag), {}, {})


def with_exact_exponents(atom: Any) -> Any:
    """The atom that `Dgp2Dcp` reduces. The `numeric` of these two rounds their exponents to fractions."""
    exact = copy.copy(atom)
    if kind_of(atom) == "pnorm":
        exact.p = atom.original_p
    elif kind_of(atom) == "geomean":
        exact.w = tuple(np.array(atom.p, float) / float(sum(atom.p)))
    return exact


def is_complex(leaf: Any) -> bool:
    """A Constant's own `is_complex` overlooks a small imaginary part in some versions."""
    return np.iscomplexobj(leaf.value) if isinstance(leaf, cp.Constant) else leaf.is_complex()


def leaves_of(item: Any) -> list[Any]:
    return [*item.variables(), *item.parameters(), *item.constants()]


def holds_complex(item: Any) -> bool:
    return any(map(is_complex, leaves_of(item)))


def numeric(atom: Any, arguments: Sequence[Any]) -> Any:
    """CVXPY's own value of the atom, where its arguments have these."""
    return atom.numeric(list(arguments))


def has_numeric(atom: Any) -> bool:
    """suppfunc solves a problem for its value. perspective sets the user's Variables, and is wrong or fails at 0."""
    return kind_of(atom) not in ("suppfuncatom", "perspective")


def domain_of(atom: Any) -> list[Any]:
    """The inequalities of this atom's own domain, without those of its arguments."""
    if kind_of(atom) == "geomean" and np.count_nonzero(atom.w) == 1:  # CVXPY solves it as that entry
        return []
    return [constraint for constraint in atom._domain() if kind_of(constraint) == "inequality"]


def index_key(atom: Any) -> Any:
    """What stood in the brackets."""
    return atom.get_data()[1]


def weighted_entries(geo_mean: Any) -> Any:
    """Later versions keep the entries of weight 0 in the argument."""
    return getattr(geo_mean, "_keep", slice(None))


def sparsity_of(leaf: Any) -> Any:
    """The indices of the entries that may differ from 0, or None."""
    return getattr(leaf, "sparse_idx", None)


def discrete_entries(variable: Any) -> tuple[Any, Any]:
    """Masks of its boolean and of its integer entries. Each version reads a list of indices in its own way."""
    masks = np.zeros((2, variable.size), bool)
    if variable.attributes["boolean"] is not False or variable.attributes["integer"] is not False:
        for mask, indices in zip(masks, extract_mip_idx([variable]), strict=True):
            mask[np.array(indices, np.int64).ravel()] = True
    is_boolean, is_integer = (mask.reshape(variable.shape, order="F") for mask in masks)
    return is_boolean, is_integer


def reserve_ids(items: Iterable[Any]) -> None:
    """What was pickled in another process may have ids that this one has yet to give to our helper variables."""
    counter = lin_utils.ID_COUNTER
    counter.count = max([counter.count, *(item.id + 1 for item in items)])


def store_value(leaf: Any, value: Any) -> None:
    """Without the checks of `.value`, which refuse a point that is a hair outside an attribute."""
    leaf.save_value(value)


@contextmanager
def restored_on_error(leaves: Iterable[Any]) -> Iterator[None]:
    """Any exception gives these Parameters their present values back, which may be None."""
    values = [(leaf, leaf._value) for leaf in leaves]
    try:
        yield
    except BaseException:
        for leaf, value in values:
            leaf._value = value
        raise


def clear_ending(problem: Any) -> None:
    """The problem is then as one that was never solved."""
    problem._status = None
    problem._value = None
    problem._solution = None
    problem._solver_stats = None


def store_ending(problem: Any, status: str, value: Any, seconds: float, rounds: int) -> None:
    """`Problem.unpack` would refuse a failure, and leave the last answer in place."""
    primal = {variable.id: variable._value for variable in problem.variables() if variable._value is not None}
    problem._status = status
    problem._value = value
    problem._solution = Solution(status, value, primal, {}, {})
    problem._solver_stats = SolverStats("pushpull-net", seconds, None, rounds)
