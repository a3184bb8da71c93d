"""A problem that is rebuilt atom by atom in other Variables, with each agent still owning what it listed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from pushpull_net.model.cvxpy import compat
from pushpull_net.model.cvxpy.claims import Claims
from pushpull_net.model.cvxpy.refusals import OBJECTIVE_PLACE, attributes_place, shown
from pushpull_net.model.cvxpy.restated.formulation import Formulation, PlacedConstraint
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

# The real expressions that stand for one of the user's: its logarithm, or its real and imaginary parts. None is 0.
Image = tuple[Any, ...]


class RestatedSide(NamedTuple):
    """The objective, or an argument of a constraint. Its image has no None."""

    original: Any
    image: Image
    place: str


class Restatement(Formulation, ABC):
    """CVXPY's reductions give each atom's image. They lose names, attributes and owners, so the leaves' are ours."""

    part_names: tuple[str, ...]  # in messages, for each part of an image

    def __init__(self, problem: Any, claims: Claims) -> None:
        super().__init__(problem, claims)
        self.sides: list[RestatedSide] = []
        self.images: dict[int, Image] = {}  # of the user's Variables, by id
        # By the atom's identity: an image with helper variables, which only bounds the atom.
        self.bounding: dict[int, Image] = {}
        self._known: dict[int, tuple[Any, Image]] = {}  # each with its original, so that the id stays its own
        self._context = PlacedConstraint(None, "objective", OBJECTIVE_PLACE, None)
        variables, self.variables = self.variables, []
        constraints, self.constraints = self.constraints, []
        for variable in variables:
            with self._within(None, f"{variable.name()}_attributes", attributes_place(variable), None):
                self.images[variable.id] = self._variable(variable)
        with place(OBJECTIVE_PLACE):
            self.objective = self.real_valued(self.objective, OBJECTIVE_PLACE)
        for placed in constraints:
            with self._within(*placed):
                self._constraint(placed.constraint)

    @abstractmethod
    def split(self, value: Any) -> tuple[Array, ...]:
        """From an expression's value to those of its image."""

    @abstractmethod
    def joined(self, parts: Sequence[Any]) -> Any:
        """The inverse of `split`."""

    @abstractmethod
    def numeric(self, atom: Any, arguments: Sequence[Any]) -> Any:
        """CVXPY's value of one of the user's atoms, or NaN where it cannot be trusted."""

    @abstractmethod
    def _variable(self, variable: cp.Variable) -> Image:
        """It calls `_add_variable` for each Variable in the image."""

    @abstractmethod
    def _restated(self, expression: Any) -> Image:
        """Of any expression but a Variable. It calls `_image` for the arguments."""

    @abstractmethod
    def _constraint(self, constraint: Any) -> None:
        """It calls `_side` for each argument, and `_add_constraint` for each constraint that it makes."""

    def original_of(self, item: Any) -> Any:
        """Arguments were restated before their atoms, so the first image that holds the item is where it arose."""
        if isinstance(item, compat.Constraint):
            return next((original for original, made in self._known.values() if made[0] is item), item)
        seen: set[int] = set()
        for original, image in self._known.values():
            pending = [part for part in image if part is not None]
            while pending:
                node = pending.pop()
                if node is item:
                    return original
                if id(node) not in seen:
                    seen.add(id(node))
                    pending += node.args
        return item

    def users_values(self, values: Mapping[int, Array]) -> Mapping[int, Any]:
        return {
            key: self.joined([None if part is None else values[part.id] for part in image])
            for key, image in self.images.items()
        }

    def _image(self, expression: Any) -> Image:
        if isinstance(expression, cp.Variable):
            return self.images[expression.id]
        if id(expression) not in self._known:
            self._known[id(expression)] = expression, self._as_term(expression)
        return self._known[id(expression)][1]

    def _as_term(self, expression: Any) -> Image:
        """The image of what an agent has listed counts as listed too."""
        if not self.claims.is_listed(expression):
            return self._restated(expression)
        outer = self._context
        if outer.holder is None:
            self._context = outer._replace(holder=self.claims.holder(expression, is_in_objective=False))
        image = self._restated(expression)
        self._context = outer
        if image[0] is expression:
            return image
        image = tuple(None if part is None else _apart(part) for part in image)
        for part in image:
            if part is not None:
                self.claims.equate(part, expression)
        return image

    def _side(self, expression: Any, where: str) -> Image:
        """The check of the translation compares each side with the user's."""
        zero = cp.Constant(np.zeros(expression.shape)) if expression.size else expression
        image = tuple(_apart(zero if part is None else part) for part in self._image(expression))
        self.sides.append(RestatedSide(expression, image, where))
        return image

    def _add_variable(self, original: cp.Variable, name: str, lower: Array, upper: Array) -> cp.Variable:
        is_bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
        bounds = [lower, upper] if original.ndim else [float(lower), float(upper)]
        variable = cp.Variable(original.shape, name=name, bounds=bounds if is_bounded else None)
        self.claims.inherit(variable, original)
        self.variables.append(variable)
        return variable

    def _add_constraint(self, constraint: Any, suffix: str = "") -> None:
        original, name, where, holder = self._context
        self.constraints.append(PlacedConstraint(constraint, name + suffix, where, holder))
        if original is not None:
            self._known[id(constraint)] = original, (constraint,)

    @contextmanager
    def _within(self, constraint: Any, name: str, where: str, holder: int | None) -> Iterator[None]:
        outer = self._context
        self._context = PlacedConstraint(constraint, name, where, holder)
        with place(where):
            yield
        self._context = outer


@contextmanager
def reducing(atom: Any, remedy: str) -> Iterator[None]:
    """CVXPY's reductions fail in many ways on an atom that they do not know, by an assertion too."""
    try:
        yield
    except (InputError, RecursionError, MemoryError):
        raise
    except Exception as error:
        cause = f": {quoted(error, 200)}" if str(error) else ""
        raise InputError(f"CVXPY cannot reduce {shown(atom)}{cause}; {remedy}") from None


def require_same_shape(atom: Any, image: Image, remedy: str) -> None:
    if any(part is not None and part.shape != atom.shape for part in image):
        raise InputError(f"CVXPY's reduction of {shown(atom)} has the wrong shape; {remedy}")


def _apart(expression: Any) -> Any:
    """The same in a node of its own, which a sum around it does not take apart."""
    return cp.reshape(expression, expression.shape, order="C") if expression.size else expression
