"""A TOML or JSON file as plain values."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from pushpull_net.model.compiler.parser import MINUS_SIGNS
from pushpull_net.model.readers.text_files import decode, read_bytes
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import quoted
from topology_server.common.errors import InputError

# Strings and comments. Each scan below matches them first, so that it never looks inside one.
_OPAQUE = (
    r'"""(?:[^"\\]++|\\.|"(?!""))*+(?:"{3,5}|\Z)'
    r"|'''(?:[^']++|'(?!''))*+(?:'{3,5}|\Z)"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+"
)
_PASTED = re.compile(
    rf"{_OPAQUE}|(?P<minus>[{MINUS_SIGNS}])|(?P<space>[\u00a0\u2009\u202f\u200b])|(?P<comma>,(?=\s*+}}))"
    r"|(?P<last>,(?=(?:\s|//[^\n]*+)*+[\]}]))|[“„](?P<curly>[^“”\"\n]*+)[”“]|‘(?P<single>[^‘’'\n]*+)’"
    r"|(?P<remark>//[^\n]*+)|(?P<word>(?<![\w.])(?i:inf(?:inity)?|nan|true|false)\b(?!\s*+[=.]))",
    re.DOTALL,
)
_LONG_LIST = re.compile(rf"{_OPAQUE}|=[ \t]*+(?P<list>\[[-+0-9.eE,\[\] \t\n]{{200,}}+)", re.DOTALL)
_KEY = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"\.(?:{_KEY}\.){{{limits.NESTING}}}")
_AGENT_HEADER = re.compile(rf"\n[ \t]*+\[[ \t]*+(?i:agents)[ \t]*+\.({_KEY})")
_SET_ASIDE = "\0"  # no file's text can hold this unescaped


def read_document(path: Path, may_be_empty: bool = False) -> tuple[Any, list[str]]:
    """The file's values, and notes on how it was read."""
    text, notes = decode(read_bytes(path))
    if not text.strip():
        if may_be_empty:
            return {}, notes
        raise InputError("the file is empty")
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    try:
        try:
            return (_read_json if is_json else _read_toml)(text), notes
        except (json.JSONDecodeError, tomllib.TOMLDecodeError):
            mended = _PASTED.sub(lambda match: _mend(match, is_json), text)
            if mended == text:
                raise
            return (_read_json if is_json else _read_toml)(mended), notes
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"nesting is past the limit of {limits.NESTING} levels") from None
    except ValueError as error:
        cause = f"not valid {'JSON' if is_json else 'TOML'}: {error}{_line_of(error, text)}"
        raise InputError("; ".join([cause, *notes])) from None


def _line_of(error: ValueError, text: str) -> str:
    if not (at := re.search(r"line (\d+),? column (\d+)", str(error))):
        return ""
    line = text.split("\n", int(at[1]))[int(at[1]) - 1]
    column = int(at[2])
    return f", near {quoted(line[max(0, column - 50) : column + 25].strip())}"


def _mend(match: re.Match[str], is_json: bool) -> str:
    """What a word processor or another language's habits put where the format wants something plainer."""
    match match.lastgroup:
        case "minus":
            return "-"
        case "space" | "comma":
            return " "
        case "last" | "remark" if is_json:
            return " "
        case "curly" | "single":
            return f'"{match[match.lastgroup]}"'
        case "word":
            word = match[0].lower().replace("infinity", "inf")
            return {"inf": "Infinity", "nan": "NaN"}.get(word, word) if is_json else word
    return match[0]


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An `object_pairs_hook` for JSON."""
    seen: dict[str, Any] = {}
    for key, value in pairs:
        if key in seen:
            raise InputError(f"the key {quoted(key)} is given twice")
        seen[key] = value
    return seen


def _read_json(text: str) -> Any:
    return json.loads(text, object_pairs_hook=without_repeats)


def _read_toml(text: str) -> Any:
    """tomllib takes microseconds a number, so long lists of numbers go round it."""
    arrays: list[np.ndarray] = []

    def set_aside(match: re.Match[str]) -> str:
        if match.lastgroup != "list":
            return match[0]
        body = match["list"]
        try:
            values, end = json.JSONDecoder().raw_decode(re.sub(r",(?=\s*+\])", " ", body))
            arrays.append(np.array(values, float))
        except (ValueError, OverflowError):
            return match[0]
        newlines = "\n" * body.count("\n", 0, end)  # later errors keep their line numbers
        return f'= {{ "\\u0000" = [{len(arrays) - 1}{newlines}] }}{body[end:]}'

    def restore(value: Any) -> Any:
        if isinstance(value, dict):
            if arrays and _SET_ASIDE in value:
                return arrays[value[_SET_ASIDE][0]]
            return {key: restore(entry) for key, entry in value.items()}
        return [restore(entry) for entry in value] if isinstance(value, list) else value

    _require_few_agents(text)
    if "\\u0000" not in text and "\\U00000000" not in text:
        text = _LONG_LIST.sub(set_aside, text)
    if _DEEP_KEY.search(text):  # tomllib's memory grows with the square of a key's length
        raise RecursionError
    document = tomllib.loads(text)
    return restore(document) if arrays else document


def _require_few_agents(text: str) -> None:
    """Counts the agents' headers, which is far quicker than parsing a file that has too many."""
    names = set()
    for header in _AGENT_HEADER.finditer("\n" + text):
        names.add(header[1].strip(" \t\"'"))
        if len(names) > limits.AGENTS:
            raise InputError(f"the count of agents is past the limit of {limits.AGENTS:,}")
