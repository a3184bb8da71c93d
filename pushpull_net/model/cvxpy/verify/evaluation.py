"""CVXPY's own values of expressions at a point. The user's Variables keep the values that they have."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.compat import AffAtom, Atom, kind_of
from pushpull_net.model.cvxpy.extraction import Extraction
from pushpull_net.model.cvxpy.refusals import parameter_value
from topology_server.common.blocks import Array

_TRIALS = 3  # of noise, each in both directions, so that one is likely to move a value and to cross any edge
# The compiler takes a matrix that was rounded to single precision as semidefinite, and rounds a mean's weights.
_APPROXIMATED = {"quadform", "geomean"}
_APPROXIMATION = 1e-6


class Noise(NamedTuple):
    """How far each step of an evaluation may be off."""

    relative: float
    absolute: float = 0.0  # of what depends on Variables


class Evaluation:
    """A value is NaN where it is not known: outside a domain, or where CVXPY cannot evaluate an atom.

    With `uses_stand_ins`, an atom that CVXPY has reduced to cones has the value of what stands for it.
    """

    def __init__(self, extraction: Extraction, point: Array, noise: Noise, uses_stand_ins: bool) -> None:
        self._extraction = extraction
        self._point = point
        self._noise = noise
        self._uses_stand_ins = uses_stand_ins
        self._known: dict[int, tuple[Any, Any]] = {}  # each with its expression, so that its id stays its own
        self.domains: list[tuple[Any, Any]] = []  # the atoms met so far, each with a constraint of its domain
        self.is_inside_domains = True

    def value(self, expression: Any) -> Array:
        """Flat. It takes no frame for a level, since a state that a loop builds up nests deeply."""
        pending = [expression]
        while pending:
            top = pending[-1]
            if id(top) in self._known:
                pending.pop()
            elif missing := [each for each in self._inputs(top) if id(each) not in self._known]:
                pending += missing
            else:
                self._known[id(top)] = self._evaluated(top), top
        return _dense(self._known[id(expression)][0]).ravel()

    def spread(self, expression: Any) -> Array:
        """How far the noise moves each entry: the error to expect of it, cancellation and steepness included."""
        value = self.value(expression)
        return np.max([abs(trial.value(expression) - value) for trial in self._trials], axis=0)

    @cached_property
    def _trials(self) -> list["Evaluation"]:
        return [_Noisy(self, seed, direction) for seed in range(_TRIALS) for direction in (1, -1)]

    def _stand_in(self, expression: Any) -> Any:
        reduced = self._extraction.reduced.get(id(expression)) if self._uses_stand_ins else None
        return None if reduced is None else reduced.stand_in

    def _inputs(self, expression: Any) -> list[Any]:
        if not isinstance(expression, Atom):
            return []
        stand_in = self._stand_in(expression)
        return expression.args if stand_in is None else [stand_in]

    def _evaluated(self, expression: Any) -> Any:
        if isinstance(expression, cp.Variable):
            return self._point[self._extraction.leaves[expression.id].column].reshape(expression.shape)
        if isinstance(expression, cp.Parameter):
            return parameter_value(expression)
        if isinstance(expression, cp.Constant):
            return expression.value
        # An indicator adds 0, since its constraints are rows of their own.
        if not expression.size or kind_of(expression) == "indicator":
            return np.zeros(expression.shape)
        arguments = [self._known[id(each)][0] for each in self._inputs(expression)]
        if self._stand_in(expression) is not None:
            return self._with_sign_of(expression, _shaped(arguments[0], expression.shape))
        value = _numeric(expression, arguments)
        if isinstance(expression, AffAtom) or expression.is_constant():
            return value
        return np.where(
            self._is_unknown(expression, arguments) | np.isinf(_dense(value)), np.nan, _dense(value)
        )

    def _with_sign_of(self, atom: Any, stand_in: Array) -> Array:
        """The translation may rest on an atom's sign, which its stand-in has only where the cones hold."""
        is_wrong = (atom.is_nonneg() & (stand_in < 0)) | (atom.is_nonpos() & (stand_in > 0))
        if is_wrong.any():
            self.is_inside_domains = False
        return np.where(is_wrong, np.nan, stand_in)

    def _is_unknown(self, atom: Any, arguments: list[Any]) -> Any:
        """CVXPY has a number for much that is outside a domain, such as the cube of -1."""
        masks = [np.isnan(each) for each in arguments if not sp.issparse(each)]
        try:
            domain = compat.domain_of(atom)
        except Exception:  # as for the geo_mean of a matrix, in some versions
            return np.True_
        for constraint in domain:
            self.domains.append((atom, constraint))
            is_outside = self.value(constraint.expr).reshape(constraint.expr.shape) > 0
            masks.append(is_outside)
            if is_outside.any():
                self.is_inside_domains = False
        is_unknown = np.False_
        for mask in masks:
            is_unknown = is_unknown | (mask if isinstance(atom, compat.Elementwise) else mask.any())
        return is_unknown


class _Noisy(Evaluation):
    """Monte Carlo arithmetic: every value is moved a little before it is used."""

    def __init__(self, exact: Evaluation, seed: int, direction: int) -> None:
        super().__init__(exact._extraction, exact._point, exact._noise, exact._uses_stand_ins)
        self._random = np.random.default_rng(seed)
        self._direction = direction

    def _evaluated(self, expression: Any) -> Any:
        value = super()._evaluated(expression)
        relative, absolute = self._noise
        if kind_of(expression) in _APPROXIMATED:
            arguments = [self._moved(self._known[id(each)][0], _APPROXIMATION) for each in expression.args]
            value = np.where(np.isnan(value), np.nan, _numeric(expression, arguments))
        return self._moved(value, relative, 0.0 if expression.is_constant() else absolute)

    def _moved(self, value: Any, relative: float, absolute: float = 0.0) -> Any:
        if sp.issparse(value):
            moved = value.tocoo().astype(float)
            moved.data = self._moved(moved.data, relative)
            return moved.asformat(value.format)
        size = np.where(np.isfinite(value), relative * np.abs(value) + absolute, 0.0)
        return value + self._direction * size * self._random.uniform(-1, 1, np.shape(value))


def _numeric(atom: Any, arguments: list[Any]) -> Any:
    unknown = np.full(atom.shape, np.nan)
    if not compat.has_numeric(atom):
        return unknown
    try:
        value = compat.numeric(atom, arguments)
        return value if np.shape(value) == atom.shape else _shaped(value, atom.shape)
    except Exception:  # CVXPY fails in many ways on what it can solve, by an assertion too
        return unknown


def _shaped(value: Any, shape: tuple[int, ...]) -> Array:
    value = _dense(value)
    return value.reshape(shape) if value.size == math.prod(shape) else np.broadcast_to(value, shape)


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value, float)
