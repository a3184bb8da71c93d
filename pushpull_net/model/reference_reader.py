"""One agent's expressions as CVXPY's, for reference answers.

It reads the parse trees itself and shares only the functions' parameter names with the lowering, so each is a
check on the other. Shapes are broadcast and indexed here, since CVXPY's rules for them vary with its version.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pushpull_net.model.compiler import parser
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.signatures import bind
from pushpull_net.model.validation.arrays import is_sparse
from topology_server.common.errors import InputError

_WORDS = {"none": None, "true": True, "false": False, "inf": "inf"}
_ELEMENTWISE = ("maximum", "minimum", "rel_entr", "kl_div")
_BY_SIGN = (
    "abs",
    "square",
    "sum_squares",
    "huber",
    "quad_form",
    "quad_over_lin",
    "norm",
    "norm1",
    "norm2",
    "norm_inf",
)
_WITHOUT_AXIS = ("sum_squares", "sum_largest", "sum_smallest", "quad_over_lin", "geo_mean")  # in CVXPY 1.5
_NUMBERS = ("p", "k", "M", "P", "axis", "keepdims", "shape")  # parameters that cannot hold a variable


class Reader:
    """Constants stay arrays, so that their signs are known."""

    def __init__(self, cp: Any, part: AgentPart, variables: Mapping[str, Any]) -> None:
        if part.functions:
            raise InputError(f"{part.place}: CVXPY cannot solve or judge a problem with Python terms")
        self.cp = cp
        self.names = {**part.common_data, **part.data, **variables}

    def expression(self, text: str) -> Any:
        return self.cp.Expression.cast_to_const(_dense(self.read(parser.parse_expression(text))))

    def read(self, node: parser.Node) -> Any:
        match node:
            case parser.Numbers():
                return node.value
            case parser.Text():
                return node.text
            case parser.Name():
                return self.names[node.name] if node.name in self.names else _WORDS[node.name.lower()]
            case parser.Items():
                items = [self.read(item) for item in node.items]
                if not self._varies(*items):
                    return np.array(items)
                nested = any(
                    isinstance(item, parser.Items | parser.Numbers) and np.ndim(getattr(item, "value", []))
                    for item in node.items
                )
                return self._apply("vstack" if nested else "hstack", items)
            case parser.Sum():
                terms = [self.read(term) if sign > 0 else -self.read(term) for sign, term in node.terms]
                return total(terms if all(map(is_sparse, terms)) else self.broadcast(*terms))
            case parser.Product():
                value = self.read(node.first)
                for symbol, operand in node.rest:
                    value = self._product(value, symbol, self.read(operand))
                return value
            case parser.Power():
                return self._apply("power", self.read(node.base), p=self.read(node.exponent))
            case parser.Transpose():
                return self.read(node.base).T
            case parser.Index():
                return self._pick(
                    self.read(node.base), lambda places: places[tuple(map(self._key, node.keys))]
                )
        assert isinstance(node, parser.FunctionCall)
        name, _, arguments = bind(node, ())
        positional, keywords = [], {}
        for parameter, given in arguments:
            is_list = parameter.name == "arg_list" and isinstance(given, parser.Items)
            value = [self.read(item) for item in given.items] if is_list else self.read(given)  # type: ignore[attr-defined]
            if parameter.name in (*_NUMBERS, "order"):
                keywords[parameter.name] = value
            else:
                positional.append(value)
        return self._apply(name, *positional, **keywords)

    def broadcast(self, *values: Any) -> list[Any]:
        shape = np.broadcast_shapes(*(value.shape for value in values))
        return [
            value
            if value.shape in (shape, ())
            else self._pick(value, lambda places: np.broadcast_to(places, shape))
            for value in map(_dense, values)
        ]

    def _varies(self, *values: Any) -> bool:
        return any(isinstance(value, self.cp.Expression) for value in values)

    def _pick(self, value: Any, rearrange: Any) -> Any:
        """What this function of a numpy array makes of the value."""
        if not self._varies(value):
            return np.asarray(rearrange(_dense(value)))
        places = np.asarray(rearrange(np.arange(value.size).reshape(value.shape)))
        return self.cp.reshape(self.cp.vec(value, order="C")[places.ravel()], places.shape, order="C")

    def _key(self, key: parser.Node | parser.Slice) -> Any:
        if isinstance(key, parser.Slice):
            return slice(*(end and self._key(end) for end in key))
        return _whole(self.read(key))

    def _product(self, left: Any, symbol: str, right: Any) -> Any:
        if symbol == "@":
            return left @ right
        right = right if symbol == "*" else 1 / _dense(right)
        if self._varies(left, right):
            return self.cp.multiply(*self.broadcast(left, right))
        return operator.mul(
            *(value.item() if value.shape == () else value for value in (left, right))
        ) * np.float64(1)

    def _apply(self, name: str, x: Any, *rest: Any, **options: Any) -> Any:
        cp = self.cp
        if name == "multiply":
            return self._product(x, "*", *rest)
        if name in ("hstack", "vstack"):
            least = np.atleast_1d if name == "hstack" else np.atleast_2d
            items = [item if len(item.shape) == 2 else self._pick(item, least) for item in x]
            return getattr(cp if self._varies(*items) else np, name)([_dense(item) for item in items])
        if name == "power" and not self._varies(x):
            x, p = self.broadcast(x, options["p"])
            return cp.exp(cp.multiply(np.log(x), p)) if self._varies(p) else np.power(x, p)
        if self._varies(*options.values()):
            raise InputError(
                f"CVXPY needs the constants of {name} to hold no variable, even one that cancels"
            )
        if name in ("reshape", "vec"):
            shape = _whole(options.get("shape", -1))
            order = options.get("order", "F").upper()
            return self._pick(x, lambda places: places.reshape(shape, order=order))
        if name in _ELEMENTWISE:
            x, *rest = self.broadcast(x, *rest)  # type: ignore[assignment]
        value = self._atom(name, cp.Expression.cast_to_const(_dense(x)), *rest, **options)
        return value if self._varies(x, *rest) else np.reshape(_dense(value.value), value.shape)

    def _signed(self, x: Any, is_even: bool) -> Any:
        """A curved x with a sign that CVXPY sees, which reads neither bounds nor entries one by one.

        Affine entries may have either sign, so an even function gets their magnitudes.
        """
        cp = self.cp
        sign = 1 if x.is_convex() else -1
        rng = np.random.default_rng(0)

        def rebuilt(node: Any, atoms: Callable[[Any], Any], keeps_variables: bool) -> Any:
            if node.is_constant() or node.is_affine() and keeps_variables:
                return node
            if node.is_affine():
                return cp.Constant(np.zeros(node.shape))
            if not isinstance(node, cp.atoms.affine.affine_atom.AffAtom):
                return cp.Constant(atoms(node.shape))
            return node.copy([rebuilt(argument, atoms, keeps_variables) for argument in node.args])

        is_affine = rebuilt(x, rng.random, False).value == rebuilt(x, np.zeros, False).value
        magnitude = cp.pos(sign * x)
        if is_even and np.any(is_affine):
            magnitude += cp.multiply(np.where(is_affine, 1.0, 0.0), cp.neg(sign * rebuilt(x, np.zeros, True)))
        return sign * magnitude

    def _atom(self, name: str, x: Any, *rest: Any, **options: Any) -> Any:
        cp = self.cp
        for key, value in options.items():
            if key in ("axis", "keepdims") or key == "k" and name == "diff":
                options[key] = _whole(value)
            elif key in ("k", "M") or key == "p" and name != "geo_mean":
                options[key] = value.lower() if isinstance(value, str) else value.item()
        if options.get("axis") is not None:
            options["axis"] %= max(x.ndim, 1)
        if not x.is_affine() and (name in _BY_SIGN or name == "power" and options["p"] > 1):
            x = self._signed(x, is_even=name != "power" or math.log2(options["p"]).is_integer())
        if name in ("log2", "log10"):
            return cp.log(x) / math.log(int(name[3:]))
        if name == "cumsum" and options.get("axis", 0) is None:
            return cp.cumsum(cp.vec(x, order="C"))
        if name == "quad_form":
            matrix = options["P"] if is_sparse(options["P"]) else np.atleast_2d(options["P"])
            sign = 1 if matrix.trace() >= 0 else -1
            return sign * cp.quad_form(cp.vec(x, order="C"), sign * (matrix + matrix.T) / 2, assume_PSD=True)
        if name not in _WITHOUT_AXIS:
            return getattr(cp, name)(x, *rest, **options)
        axis = options.pop("axis", None)
        keepdims = options.pop("keepdims", False)
        lines = (
            [cp.vec(x, order="C")]
            if axis is None or x.ndim < 2
            else [(x if axis else x.T)[i] for i in range(x.shape[1 - axis])]
        )
        values = cp.hstack([cp.vec(getattr(cp, name)(line, *rest, **options), order="C") for line in lines])
        return cp.reshape(values, np.zeros(x.shape).sum(axis, keepdims=bool(keepdims)).shape, order="C")


def total(terms: Sequence[Any]) -> Any:
    """Added in halves, since CVXPY copies a sum's terms at each addition."""
    middle = len(terms) // 2
    return total(terms[:middle]) + total(terms[middle:]) if middle else terms[0]


def _dense(value: Any) -> Any:
    return value.toarray() if is_sparse(value) else value


def _whole(value: Any) -> Any:
    return None if value is None else np.asarray(value, int).tolist()
