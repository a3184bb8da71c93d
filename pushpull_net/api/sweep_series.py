"""The series of a sweep. Each is a method under settings of its own, as in "paper step=2 repair=false"."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pushpull_net.methods import registry
from pushpull_net.methods.typed_options import option_key, option_value
from pushpull_net.model.validation.locations import place, quoted
from topology_server.common.errors import InputError, suggestion

# These settings of a run bear on how a method fares. The faults and the seeds are the same for every series.
RUN_SETTINGS = ("repair", "tol", "rounds", "time_limit", "lookahead", "deadline", "gap")
# With this before it, a key is the run's setting even if the method has an option of that name.
_OF_THE_RUN = "run."
_KEY = re.compile(r"([\w.-]+)\s*=\s*")
_PIECE_OF_VALUE = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
_EXAMPLE = '"paper step=0.5 repair=false"'


@dataclass
class Series:
    label: str
    method: str | None  # None stands for the scenario's own.
    options: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)  # These are among RUN_SETTINGS.

    @property
    def flags(self) -> dict[str, Any]:
        """The keywords of a run that are this series' own."""
        return {"method": self.method, "options": self.options, **self.settings}


def read_series(methods: Sequence[str | type]) -> list[Series]:
    """A series is labelled by its text. An import path with no settings is labelled by its class's name."""
    all_series = [_read(registry.name_of(one) if isinstance(one, type) else one) for one in methods]
    bare = [series for series in all_series if series.label == series.method]
    short = [series.label.rpartition(":")[2].rpartition(".")[2] for series in bare]
    if len(set(short)) == len(short):
        for series, label in zip(bare, short, strict=True):
            series.label = label
    for label, times in Counter(series.label for series in all_series).items():
        if times > 1:
            raise InputError(f"method {quoted(label)} is given twice")
    return all_series


def add_options(all_series: Sequence[Series], given: Mapping[str, Any]) -> None:
    """Gives the sweep's options to the series that do not set them themselves.

    METHOD.KEY, or a table under METHOD, is for every series of that method. A plain key is for those that have it.
    """
    flat: dict[str, Any] = {}
    for key, value in given.items():
        if isinstance(value, Mapping) and _named(all_series, key):
            flat |= {f"{key}.{name}": inner for name, inner in value.items()}
        else:
            flat[key] = value
    # The first value that a series gets for an option stays, so plain keys go last.
    for key, value in sorted(flat.items(), key=lambda item: "." not in item[0]):
        if value is not None:
            option = key.rpartition(".")[2]
            for series in _takers(all_series, key):
                series.options = registry.overridden({option: value}, series.options)


def _takers(all_series: Sequence[Series], key: str) -> Sequence[Series]:
    owner, _, option = key.rpartition(".")
    if not owner:
        # If no method has this option, the first one's run will refuse it by name.
        return [series for series in all_series if option in _options_of(series.method)] or all_series
    takers = _named(all_series, owner)
    if not takers:
        names = [series.label.split()[0] for series in all_series]
        raise InputError(f"option '{key}': the sweep has no method '{owner}'{suggestion(owner, names)}")
    return takers


def _named(all_series: Sequence[Series], name: str) -> list[Series]:
    """The series that have this label, this method, or a class of this name."""

    def names(series: Series) -> set[str]:
        method = (series.method or "").lower()
        return {series.label.lower(), method, method.rpartition(":")[2].rpartition(".")[2]}

    return [series for series in all_series if name.lower() in names(series)]


def _read(text: str) -> Series:
    label = re.sub(r"\s", " ", text.strip())
    method = label.partition(" ")[0]
    with place(f"method {quoted(label)}"):
        if not method or "=" in method:
            raise InputError(f"it must begin with the method's name, as in {_EXAMPLE}")
        typed = _typed_settings(text.strip().removeprefix(method))
    series = Series(label, method)
    if typed:
        options = _options_of(method)
        with place(f"method {quoted(label)}"):
            for key, value in typed:
                _set(series, key, value, options)
    return series


def _typed_settings(text: str) -> list[tuple[str, Any]]:
    settings = []
    while text := text.lstrip():
        key = _KEY.match(text)
        value = _leading_value(text[key.end() :]) if key else ""
        if key is None or not value or _KEY.match(value):
            raise InputError(f"expected KEY=VALUE at {quoted(text)}, as in {_EXAMPLE}")
        settings.append((key[1], option_value(value)))
        text = text[key.end() + len(value) :]
    return settings


def _leading_value(text: str) -> str:
    """The text up to its first space that is outside all brackets and quotes."""
    depth = 0
    for piece in _PIECE_OF_VALUE.finditer(text):
        if piece[0] in ("[", "{"):
            depth += 1
        elif piece[0] in ("]", "}"):
            depth -= 1
        elif piece[0].isspace() and depth <= 0:
            return text[: piece.start()]
    if depth > 0:
        raise InputError(f"a bracket in {quoted(text)} is never closed")
    return text


def _set(series: Series, typed_key: str, value: Any, options: Sequence[str]) -> None:
    """An option of the method comes before a setting of the run that has the same name."""
    key = typed_key if typed_key in options else option_key(typed_key)
    if key in options:
        table = series.options
    elif key.removeprefix(_OF_THE_RUN) in RUN_SETTINGS:
        key = key.removeprefix(_OF_THE_RUN)
        table = series.settings
    else:
        raise InputError(
            f"there is no setting {quoted(typed_key)} (the method has {', '.join(options) or 'no options'}, "
            f"and a run has {', '.join(RUN_SETTINGS)}){suggestion(key, [*options, *RUN_SETTINGS])}"
        )
    if key in table:
        raise InputError(f"{key} is given twice")
    table[key] = value


def _options_of(method: str | None) -> list[str]:
    """The names of a method's options. To name a method is consent to load it."""
    if method is None or method.lower() in ("auto", "newton", registry.INTEGER_METHOD):
        return []
    name = method.lower() if method.lower() in registry.BUILT_IN else method
    return list(registry.method_class(name, allow_code=True).defaults)
