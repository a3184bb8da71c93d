"""Settles a run's method and settings: a flag overrides the file, and a default applies where neither speaks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgpack
import numpy as np
from pydantic_core import to_jsonable_python

from pushpull_net.engines.auto import choose_method
from pushpull_net.methods import registry
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.errors import InputError
from topology_server.config.faults import Fault, fault_from_table, parse_fault
from topology_server.config.manifest import Manifest, Settings

FaultLike = str | Mapping[str, Any]


def resolve_settings(
    manifest: Manifest,
    *,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    faults: Iterable[FaultLike] | None = None,
    allow_code: bool = False,
    live_faults: Iterable[Fault] = (),
    **flags: Any,
) -> Settings:
    """Faults that are given add to the file's. The file's method options go only with the file's method.

    `live_faults` were injected into a server that is up. The method must bear them, but they are no settings.
    """
    asked = registry.canonical_name(method or manifest.method)
    filed = registry.canonical_name(manifest.method)
    if manifest.masked and asked != "auto":
        registry.require_masks_for(asked)
    given = {key: value for key, value in (options or {}).items() if value is not None}
    merged = registry.overridden(manifest.options, given) if asked == filed else given
    chosen_options = {key: _plain(key, value, asked in registry.BUILT_IN) for key, value in merged.items()}
    if chosen_options and (asked == "auto" or not registry.traits_of(asked).steps_in_every_round):
        raise InputError(
            f"method {asked} finds its own steps and takes no option '{next(iter(chosen_options))}'; "
            "leave it out, or ask for the method that it belongs to, such as paper"
        )
    all_faults = (*manifest.faults, *(_fault(fault, manifest) for fault in faults or ()))
    choice = choose_method(asked, manifest, (*all_faults, *live_faults))
    settled = {"traits": registry.traits_of(choice.method), "options": chosen_options, "faults": all_faults}
    settings = Settings.checked(**flags | choice._asdict() | settled, masked=manifest.masked)
    is_allowed = allow_code or method is not None
    registry.check_method(choice.method, chosen_options, manifest, settings.seed, is_allowed)
    return settings.model_copy(update=registry.method_settings(settings, manifest))


def check_method(settings: Settings, problems: Sequence[Problem]) -> None:
    """What can be checked only where every agent's problem is at hand."""
    if settings.traits.steps_in_every_round:
        method = registry.class_to_run(settings.method, allow_code=True, shared=problems[0].shared)
        method.check_scenario(settings.options, problems)


def require_portable(settings: Settings, is_sent: bool, is_stored: bool) -> None:
    """In the simulator a user's method may take any object as an option. Messages and run folders cannot."""
    for key, value in settings.options.items():
        try:
            if is_sent:
                msgpack.packb(value)
            if is_stored:
                to_jsonable_python(value)
        except (TypeError, ValueError):
            raise InputError(
                f"method.{key}: a {type(value).__name__} like this can be neither sent to agents nor kept in a "
                "run folder; give numbers, text, lists or tables, or use the simulator with no run folder"
            ) from None


def _plain(key: str, value: Any, is_built_in: bool) -> Any:
    """An option with Python's numbers for numpy's. A user's method keeps its arrays, which it may compute with."""
    if isinstance(value, np.generic) or (is_built_in and isinstance(value, np.ndarray)):
        return value.tolist()
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        raise InputError(f"method.{key}: a whole number must fit in 64 bits; write it as a float, as in 1e20")
    if type(value) in (list, tuple):
        return type(value)(_plain(key, item, is_built_in) for item in value)
    if type(value) is dict:
        return {
            str(name) if is_built_in else name: _plain(key, item, is_built_in) for name, item in value.items()
        }
    return value


def _fault(fault: FaultLike, manifest: Manifest) -> Fault:
    if isinstance(fault, str):
        return parse_fault(fault, manifest.agents)
    try:
        return fault_from_table(fault, manifest.agents)
    except InputError as error:
        raise InputError(f"fault {dict(fault)}: {error}") from None
