"""A problem with complex numbers, in the real and the imaginary part of each expression."""

from collections.abc import Callable, Mapping, Sequence
from operator import methodcaller
from typing import Any

import cvxpy as cp
import numpy as np

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.claims import Claims
from pushpull_net.model.cvxpy.compat import AffAtom, Atom, kind_of, kinds_of
from pushpull_net.model.cvxpy.refusals import needs_semidefinite, semidefinite, shown
from pushpull_net.model.cvxpy.restated.formulation import Formulation
from pushpull_net.model.cvxpy.restated.restatement import Image, Restatement, reducing, require_same_shape
from pushpull_net.model.cvxpy.variables import box_of, integer_entries, symmetry
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

_REMEDY = "write it in cp.real and cp.imag of its arguments"

DualValues = Mapping[int, Array]


def real_formulation(problem: Any, claims: Claims) -> Formulation:
    """The problem as it stands, unless it holds a complex number."""
    return ComplexParts(problem, claims) if compat.holds_complex(problem) else Formulation(problem, claims)


class ComplexParts(Restatement):
    """An expression that holds nothing complex is its own image."""

    part_names = "the real part of", "the imaginary part of"

    def __init__(self, problem: Any, claims: Claims) -> None:
        # By identity, how each of the user's dual variables gets its value from ours.
        self._duals: dict[int, Callable[[DualValues], Any]] = {}
        super().__init__(problem, claims)

    def real_valued(self, expression: Any, place: str) -> Any:
        if self._image(expression)[1] is not None:
            raise InputError(
                f"{shown(expression)} is complex, and must be real; take cp.real or cp.abs of it"
            )
        return self._side(expression, place)[0]

    def split(self, value: Any) -> tuple[Array, ...]:
        return np.real(value), np.imag(value)

    def joined(self, parts: Sequence[Any]) -> Any:
        real, imag = parts
        if imag is None:
            return real
        return 1j * imag if real is None else real + 1j * imag

    def numeric(self, atom: Any, arguments: Sequence[Any]) -> Any:
        """An atom of real arguments must not meet the complex type that a product such as 1j * 1j leaves."""
        return compat.numeric(atom, [each if np.any(np.imag(each)) else np.real(each) for each in arguments])

    def users_duals(self, values: DualValues) -> Mapping[int, Any]:
        return {key: value_from(values) for key, value_from in self._duals.items()}

    def _variable(self, variable: cp.Variable) -> Image:
        if not variable.is_complex():
            self.variables.append(variable)
            return variable, None
        attributes = variable.attributes
        is_signed = any(attributes[sign] for sign in ("nonneg", "nonpos", "pos", "neg"))
        if is_signed or attributes["bounds"] is not None or integer_entries(variable).any():
            raise InputError(
                "a complex Variable takes no sign, no bounds and no integer entries; constrain its cp.real and "
                "cp.imag, or write it as a + 1j * b with two real Variables"
            )
        lower, upper = box_of(variable)
        real = None
        if not attributes["imag"]:
            real = self._add_variable(variable, f"{variable.name()}_real", lower, upper)
        if attributes["hermitian"]:
            lower, upper = (
                np.where(np.eye(variable.shape[-1], dtype=bool), 0.0, end) for end in (lower, upper)
            )
        imag = self._add_variable(variable, f"{variable.name()}_imag", lower, upper)
        if attributes["hermitian"] or attributes["symmetric"]:
            ties = [] if real is None else symmetry(real)
            for constraint in ties + symmetry(imag, -1 if attributes["hermitian"] else 1):
                self._add_constraint(constraint)
        return real, imag

    def _restated(self, expression: Any) -> Image:
        if isinstance(expression, cp.Constant | cp.Parameter):
            return _constant_parts(expression)
        if not isinstance(expression, Atom):  # It is an indicator or a partial_optimize.
            if compat.holds_complex(expression):
                raise InputError(f"{shown(expression)} holds complex numbers; write its constraints out")
            return expression, None
        images = [self._image(argument) for argument in expression.args]
        if all(image[0] is argument for image, argument in zip(images, expression.args, strict=True)):
            return expression, None
        if needs_semidefinite(expression):
            raise semidefinite(expression)
        with reducing(expression, _REMEDY):
            image = _atom_parts(expression, images)
        require_same_shape(expression, image, _REMEDY)
        for part in image:
            if part is not None and not _is_as_curved(part, expression):
                raise InputError(f"CVXPY's reduction of {shown(expression)} is not DCP; {_REMEDY}")
        return image

    def _constraint(self, constraint: Any) -> None:
        kind = kind_of(constraint)
        if kind == "psd":
            raise semidefinite(constraint)
        is_complex = any(self._image(argument)[1] is not None for argument in constraint.args)
        if is_complex and kind in ("equality", "zero"):
            self._equality(constraint)
        elif is_complex and kind == "soc":
            self._cone(constraint)
        else:
            restated = constraint.copy(
                [self.real_valued(each, self._context.place) for each in constraint.args]
            )
            self._add_constraint(restated)
            for users, ours in zip(constraint.dual_variables, restated.dual_variables, strict=True):
                self._duals[id(users)] = methodcaller("get", id(ours))  # A FiniteSet has none.

    def _equality(self, constraint: Any) -> None:
        """Its dual value has those of the two real equalities as its parts, as in CVXPY."""
        sides = [self._side(argument, self._context.place) for argument in constraint.args]
        real, imag = (type(constraint)(*parts) for parts in zip(*sides, strict=True))
        self._add_constraint(real, "_real")
        self._add_constraint(imag, "_imag")
        keys = [id(part.dual_variables[0]) for part in (real, imag)]
        self._duals[id(constraint.dual_variables[0])] = lambda values: self.joined(
            [values[key] for key in keys]
        )

    def _cone(self, cone: Any) -> None:
        """‖x‖ <= t is ‖(Re x, Im x)‖ <= t."""
        t, x = cone.args
        axis = cone.axis if x.ndim == 2 else None
        where = self._context.place
        restated = cp.SOC(self.real_valued(t, where), _stacked(self._side(x, where), axis), axis=axis or 0)
        self._add_constraint(restated)
        of_t, of_x = (id(dual) for dual in restated.dual_variables)

        def dual_of_x(values: DualValues) -> Any:
            return self.joined(np.split(values[of_x], 2, axis=axis or 0)).reshape(x.shape)

        self._duals[id(cone.dual_variables[0])] = lambda values: values[of_t]
        self._duals[id(cone.dual_variables[1])] = dual_of_x


def _constant_parts(leaf: Any) -> Image:
    """CVXPY's own reduction takes a part below 1e-5 for 0, and a channel's gain may be smaller than that."""
    if not compat.is_complex(leaf):
        return leaf, None
    if isinstance(leaf, cp.Parameter):
        return None if leaf.is_imag() else cp.real(leaf), cp.imag(leaf)
    real, imag = leaf.value.real, leaf.value.imag
    if not abs(imag).sum():
        return cp.Constant(real), None
    return cp.Constant(real) if abs(real).sum() else None, cp.Constant(imag)


def _atom_parts(atom: Any, images: list[Image]) -> Image:
    kind = kind_of(atom)
    is_complex = any(imag is not None for _, imag in images)
    if not is_complex and kind not in ("real", "imag", "conj", "hermitian_wrap"):
        return atom.copy([real for real, _ in images]), None
    if "wrap" in kinds_of(atom):  # What it asserts of the whole need not hold of a part.
        return images[0]
    if kind == "divexpression" and images[1][1] is not None:
        return _quotient(*images)
    # One cone or one sum of squares serves for these two, where CVXPY's reduction has a cone for each entry.
    if kind == "pnorm" and atom.p == 2:
        return _euclidean(atom, images[0], atom.copy), None
    if kind == "quad_over_lin" and images[1][1] is None:
        return _euclidean(atom, images[0], lambda arguments: atom.copy([*arguments, images[1][0]])), None
    if not isinstance(atom, AffAtom) and kind != "abs":  # Not every reduction takes a part that is None.
        images = [_filled(image) for image in images]
    return compat.in_real_parts(atom, [real for real, _ in images], [imag for _, imag in images])


def _quotient(numerator: Image, denominator: Image) -> Image:
    """(a + ib) / (c + id) = ((ac + bd) + i (bc - ad)) / (c² + d²). Before 1.10 CVXPY's reduction has it wrong."""
    a, b = _filled(numerator)
    c, d = _filled(denominator)
    square = cp.multiply(c, c) + cp.multiply(d, d)
    real = (cp.multiply(a, c) + cp.multiply(b, d)) / square
    imag = (cp.multiply(b, c) - cp.multiply(a, d)) / square
    return real, imag


def _euclidean(atom: Any, x: Image, copy: Callable[[list[Any]], Any]) -> Any:
    """An atom that depends on x only through the sum of |x|² along its axis."""
    axis = getattr(atom, "axis", None)
    stacked = _stacked(_filled(x), axis)
    return cp.reshape(copy([stacked]), atom.shape, order="C")


def _stacked(image: Image, axis: Any) -> Any:
    """Both parts end to end along the axis, or in one vector if there is none."""
    if axis is None or image[0].ndim < 2:
        return cp.hstack([cp.vec(part, order="C") for part in image])
    first = int(np.ravel(axis)[0]) % image[0].ndim
    if first > 1:
        return cp.concatenate(list(image), axis=first)
    return cp.hstack(list(image)) if first else cp.vstack(list(image))


def _filled(image: Image) -> Image:
    shape = next(part.shape for part in image if part is not None)
    return tuple(cp.Constant(np.zeros(shape)) if part is None else part for part in image)


def _is_as_curved(part: Any, original: Any) -> bool:
    return (part.is_convex() or not original.is_convex()) and (part.is_concave() or not original.is_concave())
