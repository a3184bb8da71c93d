"""The types of the public functions' arguments. Ranges and names are checked where each is used."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from pushpull_net.model.validation.locations import refuse_argument, require_path
from topology_server.protocol.messages import MOST_SLOT

Check = Callable[[str, Any], Any]  # takes the argument's name and value, and returns the value to use


def checked(name: str, value: Any) -> Any:
    """The value to use. It raises InputError for one of the wrong type, and None stands for the default."""
    return _CHECKS[name](name, value) if name in _CHECKS and value is not None else value


def checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: checked(name, value) for name, value in given.items()}


def _converted(kind: Any, expected: str) -> Check:
    """It takes what `Settings` would, such as numpy's scalars and 2.0 for 2."""

    def check(name: str, value: Any) -> Any:
        try:
            return TypeAdapter(kind).validate_python(value)
        except ValidationError:
            refuse_argument(name, value, expected)

    return check


def _instance(kind: Any, expected: str) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, kind):
            refuse_argument(name, value, expected)
        return value

    return check


def _listed(kind: Any, expected: str) -> Check:
    """One item stands for a list of it."""

    def check(name: str, value: Any) -> list[Any]:
        is_one = isinstance(value, kind) or not isinstance(value, Iterable)
        items = [value] if is_one else list(value)
        if not all(isinstance(item, kind) for item in items):
            refuse_argument(name, value, expected)
        return items

    return check


def _unless_empty(check: Check) -> Check:
    """False, 0, "" and [] stand for the default too."""

    def unless_empty(name: str, value: Any) -> Any:
        is_empty = isinstance(value, int | str | list | tuple) and not value
        return None if is_empty else check(name, value)

    return unless_empty


def _method_options(name: str, value: Any) -> Any:
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        refuse_argument(name, value, 'a dict of the method\'s options, as in {"step": 1}')
    return value


def _slot(name: str, value: Any) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and abs(value) <= MOST_SLOT and value % 1 == 0):
        refuse_argument(name, value, "a whole number that fits in 64 bits")
    return int(value)


_METHOD = "a method's name, an import path or a subclass of pushpull_net.Method"
_switch = _unless_empty(_converted(bool, "True or False"))
_count = _converted(int, "a whole number")
_seconds = _converted(Annotated[float, Field(gt=0)], "a number of seconds above 0")

# `Settings` checks the other options of a run.
_CHECKS: dict[str, Check] = {
    "method": _unless_empty(_instance(str | type, _METHOD)),
    "methods": _unless_empty(_listed(str | type | None, f"a list, each item {_METHOD}")),
    "options": _unless_empty(_method_options),
    "faults": _unless_empty(
        _listed(str | Mapping, 'a list of SPECs or dicts, as in ["drop probability=0.3"]')
    ),
    "engine": _unless_empty(_instance(str, '"tcp" or "sim"')),
    "progress": _unless_empty(_instance(Callable, "a function of one argument, such as print")),
    "processes": _count,
    "jobs": _count,
    "slot": _slot,
    "gap": _converted(Annotated[float, Field(ge=0, allow_inf_nan=False)], "a number from 0 up, such as 0.01"),
    "join_wait": _seconds,
    "server_wait": _seconds,
    "allow_code": _switch,
    "gp": _switch,
    "insecure": _switch,
    "masked": _switch,
    "overwrite": _switch,
    "checkpoint": require_path,
    "out": require_path,
    "replay": require_path,
}
