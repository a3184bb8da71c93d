"""Error messages that say where: the file, the agent and the field, or the argument."""

import os
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from topology_server.common.errors import InputError

# This stands for the owner of a part that is checked with no key. No agent has such a name.
UNNAMED_AGENT = "?"


@contextmanager
def place(name: str) -> Iterator[None]:
    """Puts `name` before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}" if name else str(error)) from None


def refuse_argument(name: str, value: object, expected: str) -> NoReturn:
    raise InputError(f"{name} = {reprlib.repr(value)}: expected {expected}")


def require_path(name: str, value: Any, expected: str = "a folder's path") -> str:
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(path, str) or "\0" in path:
        refuse_argument(name, value, expected)
    return path


def agent_place(agent: str) -> str:
    return "the part" if agent == UNNAMED_AGENT else f"agent {quoted(agent)}"


def key_place(table: str, name: object) -> str:
    return f"{table}.{quoted(name)[1:-1]}"


def quoted(text: object, most: int = 80) -> str:
    """The user's text for a one-line message: short, and with nothing that a terminal would act on."""
    text = str(text)
    if len(text) > most:
        text = f"{text[: most * 2 // 3]} ... {text[-most // 4 :]}"
    shown = (c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)
    return f"'{''.join(shown)}'"


def shape_in_words(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"a {shape[0]} x {shape[1]} matrix"
    return f"a vector of size {shape[0]}" if shape else "a scalar"
