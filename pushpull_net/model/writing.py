"""Declarations back to TOML that a person can edit, with data files beside it."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from pushpull_net.model.compiler.layout import Layout, Variable
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.user_terms import copy_modules
from pushpull_net.model.readers.data_files import DataFile
from pushpull_net.model.schema import FORMAT
from pushpull_net.model.validation.arrays import Data, is_sparse
from topology_server.common.blocks import Array, Block
from topology_server.common.errors import InputError

_MOST_INLINE = 256  # numbers
# A data file keeps one of these suffixes, since no file of ours has them.
_KEPT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".npy", ".npz")


def write_declarations(
    path: Path,
    head: Mapping[str, Any],
    parts: Iterable[AgentPart],
    tables: Mapping[str, Mapping[str, Any]],
    files: Mapping[int, DataFile],
) -> Path:
    """Writes `head`'s keys, the parts' common declarations, `tables`, and then each agent.

    `files` has, by the id of its array, the data that goes into a file like the one that it came from.
    """
    parts = list(parts)
    folder = path.parent
    store = _DataStore(folder, files, Path(parts[0].folder))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lines = [
            *_pairs({"format": FORMAT, "masked": parts[0].masked or None, **head}),
            *_layout(parts[0].layout),
        ]
        lines += _tables({"data": store.put(parts[0].common_data), **tables})
        for part, functions in zip(parts, copy_modules(parts, folder), strict=True):
            lines += ["", f"[agents.{_key(part.agent)}]", *_agent(part, store.put(part.data), functions)]
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {error.filename or path}: {error.strerror}") from None
    return path


class _DataStore:
    def __init__(self, folder: Path, files: Mapping[int, DataFile], home: Path) -> None:
        self._folder = folder
        self._files = files
        self._home = home
        self._stored: dict[int, str] = {}
        self._taken: set[str] = set()

    def put(self, arrays: Mapping[str, Data]) -> dict[str, Any]:
        """Each array itself, or the name of the file that now holds it."""
        for name, array in arrays.items():
            is_filed = id(array) in self._files or is_sparse(array) or array.size > _MOST_INLINE
            if is_filed and id(array) not in self._stored:
                self._stored[id(array)] = self._write(name[:40], array, self._files.get(id(array)))
        return {name: self._stored.get(id(array), array) for name, array in arrays.items()}

    def _write(self, name: str, array: Data, file: DataFile | None) -> str:
        is_table = file is not None and file.is_table
        suffix = ".csv" if is_table else ".npz" if is_sparse(array) else ".npy"
        if file and file.content and file.path.suffix.lower() in _KEPT_SUFFIXES:
            suffix = file.path.suffix
        target = Path(f"data/{len(self._stored) + 1}-{name}{suffix}")  # numbered, as A and a may be one file
        if file:
            is_inside = file.path.is_relative_to(self._home) and ".." not in file.path.parts
            known = file.path.relative_to(self._home) if is_inside else Path(file.path.name)
            if str(known).isprintable() and str(known.with_suffix(suffix)).casefold() not in self._taken:
                target = known.with_suffix(suffix)
        while str(target).casefold() in self._taken:
            target = target.with_stem(f"{target.stem}-")
        self._taken.add(str(target).casefold())
        path = self._folder / target
        path.parent.mkdir(parents=True, exist_ok=True)
        if file and is_table:
            path.write_bytes(file.content or file.as_csv())
        elif is_sparse(array):
            from scipy.sparse import save_npz

            save_npz(path, array.tocoo() if array.nnz < array.shape[0] else array, compressed=False)
        else:
            np.save(path, array)
        return target.as_posix()


@lru_cache(maxsize=1)  # the folders of a split have one layout
def _layout(layout: Layout) -> Sequence[str]:
    constraints = {
        c.name: {
            "sense": c.sense,
            **_size(c.block),
            "rhs": layout.formulas.get(c.name, _shaped(c.rhs, c.block)),
        }
        for c in layout.coupled
    }
    excerpt = {"width": layout.width, "shared": layout.shared_size, "positions": layout.firsts}
    variables = {variable.name: _variable(variable) for variable in layout.shared}
    return _tables(
        {"excerpt": {} if layout.is_whole else excerpt, "variables": variables, "constraints": constraints}
    )


def _agent(part: AgentPart, data: Mapping[str, Any], functions: Mapping[str, Any]) -> Iterator[str]:
    # An object cannot be written down. This path fails to import, so the copy is never mistaken for the problem.
    paths = {n: s if isinstance(s, str) else f"given_as_an_object:{n}" for n, s in functions.items()}
    yield from _pairs({variable.name: _variable(variable) for variable in part.private}, "variables.")
    yield from _pairs(data, "data.")
    yield from _pairs(paths, "functions.")
    yield from _pairs({"maximize" if part.maximize else "minimize": part.objective})
    yield from _pairs(part.terms, "terms.")
    yield from _pairs({"subject_to": part.subject_to or None})


def _variable(variable: Variable) -> dict[str, Any]:
    def unless(array: Array, default: float) -> Array | None:
        return None if not array.ndim and array == default else _shaped(array, variable.block)

    return {
        **_size(variable.block),
        "lower": unless(variable.lower, -np.inf),
        "upper": unless(variable.upper, np.inf),
        "radius": variable.radius,
        "simplex": variable.simplex,
        "start": unless(variable.start, 0),
        "integer": variable.is_integer or None,
    }


def _size(block: Block) -> dict[str, Any]:
    return {"shape" if len(block.shape) == 2 else "size": block.size}


def _shaped(entries: Array, block: Block) -> Array:
    return entries.reshape(block.shape) if entries.ndim and block.shape else entries


def _tables(tables: Mapping[str, Mapping[str, Any]]) -> list[str]:
    return [line for name, table in tables.items() if table for line in ("", f"[{name}]", *_pairs(table))]


def _pairs(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    return (f"{prefix}{_key(key)} = {_value(value)}" for key, value in table.items() if value is not None)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist())  # Python and TOML write floats, inf and lists alike
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list | tuple) and not all(isinstance(entry, str) for entry in value):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
