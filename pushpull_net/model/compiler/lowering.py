"""Trees to linear forms over an agent's columns."""

from collections import ChainMap
from collections.abc import Callable, Collection, Mapping, Sequence
from inspect import Parameter
from typing import Any, NoReturn

import numpy as np

from pushpull_net.model.compiler import parser
from pushpull_net.model.compiler.forms import algebra, sparse
from pushpull_net.model.compiler.forms.columns import TOO_LARGE, Columns
from pushpull_net.model.compiler.forms.definitions import Origin
from pushpull_net.model.compiler.forms.sparse import Value
from pushpull_net.model.compiler.functions.smooth import power
from pushpull_net.model.compiler.parser import Node
from pushpull_net.model.compiler.placement import Variables
from pushpull_net.model.compiler.signatures import AFFINE, FUNCTIONS, Function, bind
from pushpull_net.model.oracle.linear import Linear, require_room
from pushpull_net.model.validation.arrays import Data, is_sparse
from pushpull_net.model.validation.locations import quoted
from topology_server.common.errors import InputError, suggestion

_OPERATORS = {"*": sparse.multiply, "/": sparse.divide, "@": sparse.matmul}
_WORDS = {"none": None, "true": True, "false": False, "inf": "inf"}  # unless the agent has such a name
_KEEP_ZEROS = {FUNCTIONS[name] for name in ("abs", "pos", "neg", "square", "sqrt")}


class _Located(InputError):
    """An error that already quotes its subexpression."""


class Lowering:
    """Lowers all of one agent's expressions, and collects the columns that their functions define."""

    def __init__(
        self, shared: Variables, private: Variables, data: Mapping[str, Data], own: Collection[str]
    ) -> None:
        self.columns = Columns(shared.region, private.region)
        self.used_data: dict[str, Data] = {}
        self._variables = ChainMap(private.forms, shared.forms)
        self._data = data
        self._own = own
        self._text = self._place = ""

    def lower(self, tree: Node, text: str, place: str) -> Linear:
        self._text, self._place = text, place
        try:
            value = self._form(tree)
        except RecursionError:
            raise InputError("the expression is nested too deeply; write it with fewer brackets") from None
        if not value.is_finite:
            self._fail(tree, TOO_LARGE)
        return value

    def _value(self, node: Node, keep_sparse: bool = True) -> Value:
        try:
            value = _RULES[type(node)](self, node)
            return value if keep_sparse else sparse.dense(value)
        except _Located:
            raise
        except InputError as error:
            self._fail(node, str(error))

    def _form(self, node: Node) -> Linear:
        return self._value(node, keep_sparse=False)

    def _values(self, nodes: Sequence[Node], keep_sparse: bool = True) -> list[Value]:
        values = []
        held = 0
        for node in nodes:
            value = self._value(node, keep_sparse)
            values.append(value)
            if isinstance(value, Linear) and not isinstance(node, parser.Name):
                held += max(value.size, len(value.row))
                require_room(held)
        return values

    def _quote(self, node: Node) -> str:
        return quoted(self._text[node.start : node.stop])

    def _fail(self, node: Node, cause: str) -> NoReturn:
        raise _Located(f"in {self._quote(node)}: {cause}") from None

    def _name(self, node: parser.Name) -> Value:
        if node.name in self._variables:
            return self._variables[node.name]
        if node.name in self._data:
            data = self.used_data[node.name] = self._data[node.name]
            return data if is_sparse(data) else Linear.of(data)
        known = [*self._variables, *self._data]
        tail = suggestion(node.name[:80], known)
        if not tail and (node.name in FUNCTIONS or node.name in self._own):
            tail = f"; it is a function, so write {node.name}(x)"
        tail = tail or f"; this agent knows {', '.join(known[:12]) or 'no variables or data'}"
        raise _Located(f"unknown name {quoted(node.name)}{tail}")

    def _items(self, node: parser.Items) -> Linear:
        nested = any(self._text[item.start] == "[" and _is_list(item) for item in node.items)
        return algebra.join(self._values(node.items, keep_sparse=False), as_rows=nested)

    def _sum(self, node: parser.Sum) -> Value:
        signs, terms = zip(*node.terms, strict=True)
        return sparse.signed_sum(list(zip(signs, self._values(terms), strict=True)))

    def _product(self, node: parser.Product) -> Value:
        value = self._value(node.first)
        for operator, operand in node.rest:
            value = _OPERATORS[operator](value, self._value(operand))
        return value

    def _power(self, node: parser.Power) -> Value:
        was_inner = self.columns.is_inner
        self.columns.is_inner = True
        base = self._value(node.base)
        exponent = self._form(node.exponent)
        self._enter("power", node, was_inner)
        if is_sparse(base) and exponent.is_constant and not exponent.shape and exponent.constant > 0:
            return sparse.entrywise(lambda entries: power(self.columns, entries, exponent), base)
        return power(self.columns, sparse.dense(base), exponent)

    def _index(self, node: parser.Index) -> Value:
        keys = [self._key(key) for key in node.keys]
        whole = self._value(node.base)
        picked = sparse.index(whole, keys)
        # A name holds no function, and looking through a long variable at each index would be slow.
        if isinstance(whole, Linear) and not isinstance(node.base, parser.Name):
            self.columns.leave_out(whole, picked)
        return picked

    def _key(self, key: Node | parser.Slice) -> algebra.Key:
        if isinstance(key, parser.Slice):
            return slice(*(None if end is None else self._whole(end, 0) for end in key))
        return None if self._word(key) is None else self._whole(key, 1)

    def _whole(self, node: Node, most_dimensions: int, what: str = "an index") -> Any:
        """An int, or a list of them."""
        value = self._form(node)
        numbers = value.constant
        whole = (numbers == numbers.round()) & (abs(numbers) < 2**53)
        if not value.is_constant or numbers.ndim > most_dimensions or not whole.all():
            raise InputError(f"{what} must be a whole number, and {self._quote(node)} is not")
        return numbers.astype(np.int64).tolist()

    def _call(self, node: parser.FunctionCall) -> Value:
        if node.name in self._variables and node.name.lower() not in FUNCTIONS:
            raise InputError(f"{node.name} is a variable; index it as {node.name}[0], or multiply with *")
        name, function, arguments = bind(node, self._own)
        was_inner = self.columns.is_inner
        if name not in AFFINE:
            self.columns.is_inner = True
        positional, keywords = [], {}
        for parameter, given in arguments:
            value = self._argument(function, parameter, given)
            if parameter.default is parameter.empty:
                positional.append(value)
            else:
                keywords[parameter.name] = value
        self._enter(name, node, was_inner)
        if function in _KEEP_ZEROS and is_sparse(positional[0]):
            return sparse.entrywise(lambda entries: function(self.columns, entries), positional[0])
        return function(self.columns, *positional, **keywords)

    def _enter(self, function: str, node: Node, is_inner: bool) -> None:
        self.columns.origin = Origin(function, self._text[node.start : node.stop], self._place)
        self.columns.is_inner = is_inner

    def _argument(self, function: Function, parameter: Parameter, node: Node) -> Any:
        """As the function's signature asks for it."""
        word = self._word(node)
        match parameter.name:
            case "axis":
                return None if word is None else self._whole(node, 0, "axis")
            case "keepdims":
                return word if isinstance(word, bool) else bool(self._whole(node, 0, "keepdims"))
            case "order":
                if word not in ("c", "f"):
                    raise InputError('order must be "C", row by row, or "F", column by column')
                return str(word).upper()
            case "shape":
                sizes = node.items if isinstance(node, parser.Items) else [node]
                shape = tuple(
                    size for item in sizes for size in np.ravel(self._whole(item, 1, "a size")).tolist()
                )
                if len(shape) > 2:
                    raise InputError("a shape has at most two sizes")
                return shape
            case "arg_list":
                if not _is_list(node) or self._text[node.start] not in "[(":
                    raise InputError(f"it takes one list, as in {function.__name__}([x, y])")
                if isinstance(node, parser.Numbers):
                    return [Linear.of(number) for number in node.value.ravel()]
                return (
                    self._values(node.items)
                    if isinstance(node, parser.Items) and node.items
                    else [self._form(node)]
                )
            case "p" if isinstance(word, str) and function is FUNCTIONS["norm"] or word is parameter.default:
                return word
        if parameter.annotation in (float, float | str):
            return algebra.number(self._form(node), parameter.name)
        return self._value(node, keep_sparse=parameter.annotation is Value or function in _KEEP_ZEROS)

    def _word(self, node: Node) -> Any:
        """What a string or a word such as None says, or else the node."""
        if isinstance(node, parser.Text):
            return node.text.lower()
        if isinstance(node, parser.Name) and node.name not in self._variables and node.name not in self._data:
            return _WORDS.get(node.name.lower(), node)
        return node


def _is_list(node: Node) -> bool:
    return isinstance(node, parser.Items | parser.Numbers)


def _refusing(cause: str) -> Callable[[Lowering, Node], NoReturn]:
    def refuse(lowering: Lowering, node: Node) -> NoReturn:
        raise InputError(cause)

    return refuse


_RULES: dict[type, Callable[[Lowering, Any], Value]] = {
    parser.Numbers: lambda _, node: Linear.of(node.value),
    parser.Name: Lowering._name,
    parser.Items: Lowering._items,
    parser.FunctionCall: Lowering._call,
    parser.Sum: Lowering._sum,
    parser.Product: Lowering._product,
    parser.Power: Lowering._power,
    parser.Index: Lowering._index,
    parser.Transpose: lambda self, node: sparse.transpose(self._value(node.base)),
    parser.Text: _refusing("expected a number or a name, not text in quotes"),
    parser.Tuple: _refusing("a list takes square brackets, and decimals take a point, as in 0.5"),
}
