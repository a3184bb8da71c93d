"""Expression text to a tree. Nothing is executed, and a long sum or product is one flat node.

relation = sum (("<=" | ">=" | "==") sum)+
sum      = product (("+" | "-") product)*
product  = signed (("*" | "/" | "@") signed)*
signed   = ("+" | "-")* postfix ("**" signed)?
postfix  = (number | name | name "(" arguments ")" | "[" items "]" | "(" items ")" | text) ("[" keys "]" | ".T")*
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np

from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import quoted
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError


@dataclass(slots=True)
class Node:
    start: int
    stop: int


@dataclass(slots=True)
class Numbers(Node):
    value: Array


@dataclass(slots=True)
class Name(Node):
    name: str


@dataclass(slots=True)
class Items(Node):
    items: list[Node]


@dataclass(slots=True)
class Tuple(Items):
    """Items in round brackets, which can be only a shape or the list of hstack or vstack."""


@dataclass(slots=True)
class Text(Node):
    text: str


@dataclass(slots=True)
class FunctionCall(Node):
    name: str
    arguments: list[tuple[str | None, Node]]  # each with its keyword, if it has one


@dataclass(slots=True)
class Sum(Node):
    terms: list[tuple[int, Node]]  # each with its sign


@dataclass(slots=True)
class Product(Node):
    first: Node
    rest: list[tuple[str, Node]]  # each after its operator


@dataclass(slots=True)
class Power(Node):
    base: Node
    exponent: Node


class Slice(NamedTuple):
    first: Node | None
    last: Node | None
    step: Node | None = None


@dataclass(slots=True)
class Index(Node):
    base: Node
    keys: list[Node | Slice]


@dataclass(slots=True)
class Transpose(Node):
    base: Node


class Comparison(NamedTuple):
    left: Node
    sense: str
    right: Node


SENSES = {
    **dict.fromkeys(["<=", "=<", "≤", "⩽", "≦"], "<="),
    **dict.fromkeys([">=", "=>", "≥", "⩾", "≧"], ">="),
    **dict.fromkeys(["==", "="], "=="),
}
MINUS_SIGNS = "−–—‐‑‒﹣－"

# One character for one, so that positions still point into the user's own text.
_PASTED = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∗", "*")
    | {"÷": "/"}
    | dict.fromkeys("“”„‘’'", '"')
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", " ")
)
_SUPERSCRIPTS = {"²": 2.0, "³": 3.0, "⁴": 4.0}
_NUMBER = r"(?:[0-9]++(?:_[0-9]++)*+\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
NAME = re.compile(r"[^\W\d²³⁴][^\W²³⁴]*+")
_TEXT = r"""["']\w*+["']"""
_TOKEN = re.compile(
    rf"\s*+(?:(?P<number>{_NUMBER})|(?P<name>{NAME.pattern})|(?P<text>{_TEXT})"
    r"|(?P<sign>\*\*|[<>=!]=|=[<>]|\.T\b|\S)|(?P<end>))"
)
_NUMBER_LIST = re.compile(rf"(?:\s*+-?{_NUMBER}\s*+,)*+\s*+-?{_NUMBER}\s*+\]")
_KEYWORD = re.compile(r"\s*+=(?![=<>])")

T = TypeVar("T")


def parse_expression(text: str) -> Node:
    parser = _Parser(text)
    tree = parser.sum()
    if parser.token in SENSES:
        parser.fail("a comparison cannot stand here", "put it in subject_to, or give it under [constraints]")
    parser.finish()
    return tree


def parse_relation(text: str) -> list[Comparison]:
    """One comparison, or two for a range such as `0 <= x <= 1`."""
    parser = _Parser(text)
    left = parser.sum()
    comparisons = list[Comparison]()
    while parser.token in SENSES:
        if len(comparisons) == 2:
            parser.fail("a constraint has at most two comparisons", "write the rest as another constraint")
        sense = SENSES[parser.advance()]
        right = parser.sum()
        comparisons.append(Comparison(left, sense, right))
        left = right
    parser.finish()
    if not comparisons:
        raise InputError(f"{quoted(text)} compares nothing; a constraint needs <=, >= or ==")
    return comparisons


class _Parser:
    def __init__(self, text: str) -> None:
        limits.require_within(len(text), limits.EXPRESSION_LENGTH, "characters in an expression")
        self.original = text
        self.text = text if text.isascii() else text.translate(_PASTED)
        self.depth = self.count = 0
        self.kind: str | None = None
        self.token = ""
        self.start = self.stop = 0  # of the token that comes next
        self.taken = 0  # where the last token ended
        self.advance()
        if self.kind == "end":
            raise InputError("the expression is empty; write 0 for nothing")

    def advance(self) -> str:
        passed = self.token
        self.taken = self.stop
        self.count += 1
        if self.count > limits.TOKENS:
            raise InputError(
                f"the expression is past the limit of {limits.TOKENS:,} names, numbers and signs; "
                "put its numbers in data, and use vectors"
            )
        match = _TOKEN.match(self.text, self.stop)
        assert match and match.lastgroup  # the last choice matches anywhere
        self.kind = match.lastgroup
        self.token = match[match.lastgroup]
        self.start, self.stop = match.span(self.kind)
        return passed

    def fail(self, cause: str, remedy: str = "") -> NoReturn:
        near = quoted(self.original[max(0, self.start - 30) : self.start + 20].strip())
        message = f"{cause} at character {self.start + 1}, near {near}"
        raise InputError(f"{message}; {remedy}" if remedy else message)

    def unexpected(self, wanted: str) -> NoReturn:
        if self.kind == "end":
            self.fail(f"expected {wanted}, but the expression ends")
        remedy = ""
        if self.token in ("<", ">", "!=", "≠"):
            remedy = "the comparisons are <=, >= and =="
        elif self.token == "|":
            remedy = "write abs(x) for |x|, and norm(x) for ||x||"
        elif self.token == ",":
            remedy = "decimals take a point, as in 0.5"
        elif self.token == ".":
            remedy = "functions have plain names, as in exp(x), and * is already elementwise"
        elif self.kind != "sign" or self.token == "(":
            remedy = "a product needs its *, as in 2 * x"
        self.fail(f"expected {wanted}, not {quoted(self.token, 30)},", remedy)

    def expect(self, token: str) -> None:
        if self.token != token:
            self.unexpected(f"'{token}'")
        self.advance()

    def finish(self) -> None:
        if self.kind != "end":
            self.unexpected("an operator")

    def deepen(self) -> None:
        self.depth += 1
        if self.depth > limits.NESTING:
            self.fail(f"nesting is past the limit of {limits.NESTING} levels")

    def sum(self) -> Node:
        start = self.start
        terms = [(1, self.product())]
        while self.token in ("+", "-"):
            terms.append((1 if self.advance() == "+" else -1, self.product()))
        return Sum(start, self.taken, terms) if len(terms) > 1 else terms[0][1]

    def product(self) -> Node:
        start = self.start
        first = self.signed()
        rest = []
        while self.token in ("*", "/", "@"):
            rest.append((self.advance(), self.signed()))
        return Product(start, self.taken, first, rest) if rest else first

    def signed(self) -> Node:
        start = self.start
        negative = False
        depth = self.depth
        while self.token in ("+", "-"):
            if self.advance() == "-":
                negative = not negative
        base_start = self.start
        node = self.primary()
        while self.token in ("[", ".T", *_SUPERSCRIPTS):
            self.deepen()
            node = self.postfix(base_start, node)
        if self.token in ("**", "^"):
            self.deepen()
            self.advance()
            exponent = self.signed()
            node = Power(base_start, self.taken, node, exponent)
        self.depth = depth
        return Sum(start, self.taken, [(-1, node)]) if negative else node

    def postfix(self, start: int, base: Node) -> Node:
        token = self.advance()
        if token == ".T":
            return Transpose(start, self.taken, base)
        if token in _SUPERSCRIPTS:
            exponent = Numbers(self.taken - 1, self.taken, np.array(_SUPERSCRIPTS[token]))
            return Power(start, self.taken, base, exponent)
        keys = self.separated(self.key, "]")
        return Index(start, self.taken, base, keys)

    def primary(self) -> Node:
        start = self.start
        kind = self.kind
        if kind == "number":
            return Numbers(start, self.stop, np.array(float(self.advance())))
        if kind == "text":
            return Text(start, self.stop, self.advance()[1:-1])
        if kind != "name" and self.token not in ("(", "["):
            self.unexpected("a number, a name or a bracket")
        if self.token == "[" and (numbers := _NUMBER_LIST.match(self.text, self.stop)):
            self.stop = numbers.end()
            self.advance()
            return Numbers(
                start, self.taken, np.array([float(n.strip()) for n in numbers[0][:-1].split(",")])
            )
        token = self.advance()
        if kind == "name" and self.token != "(":
            return Name(start, self.taken, token)
        self.deepen()
        node: Node
        if token == "(":
            node = self.bracketed(start)
        elif token == "[":
            items = self.separated(self.sum, "]")
            node = Items(start, self.taken, items)
        else:
            self.advance()
            arguments = self.separated(self.argument, ")")
            node = FunctionCall(start, self.taken, token, arguments)
        self.depth -= 1
        return node

    def bracketed(self, start: int) -> Node:
        items = [] if self.token == ")" else [self.sum()]
        if items and self.token != ",":
            self.expect(")")
            return items[0]
        if items:
            self.advance()
        if self.token == ")":
            self.advance()
        else:
            items += self.separated(self.sum, ")")
        return Tuple(start, self.taken, items)

    def separated(self, item: Callable[[], T], closing: str) -> list[T]:
        items = [item()]
        while self.token == ",":
            self.advance()
            if self.token != closing:
                items.append(item())
            else:
                break
        self.expect(closing)
        return items

    def argument(self) -> tuple[str | None, Node]:
        keyword = None
        if self.kind == "name" and _KEYWORD.match(self.text, self.stop):
            keyword = self.advance()
            self.advance()
        return keyword, self.sum()

    def key(self) -> Node | Slice:
        first = None if self.token == ":" else self.sum()
        if first is not None and self.token != ":":
            return first
        ends = [first]
        while self.token == ":" and len(ends) < 3:
            self.advance()
            ends.append(None if self.token in (":", ",", "]") else self.sum())
        return Slice(*ends)
