"""Finds a method by name, entry point or import path, gives its traits, and builds one agent's solver for it."""

import importlib
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pushpull_net.methods.audit.tolerances import ALLOWANCE
from pushpull_net.methods.base.program import Solver
from pushpull_net.model.compiler.forms.mixed_integer import NO_MASKS
from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Block
from topology_server.common.errors import InputError, suggestion
from topology_server.config.traits import Traits

if TYPE_CHECKING:
    from topology_server.config.manifest import Manifest, Settings

ENTRY_POINT_GROUP = "pushpull_net.methods"
_CLASSES = {
    "fixed": "pushpull_net.methods.fixed.update:Fixed",
    "paper": "pushpull_net.methods.paper.algorithm1:Paper",
    "dual-decomposition": "pushpull_net.baselines.dual_decomposition:DualDecomposition",
    "push-sum-dual": "pushpull_net.baselines.push_sum_dual:PushSumDual",
    "dual-tracking": "pushpull_net.baselines.dual_tracking:DualTracking",
    "tracking-admm": "pushpull_net.baselines.tracking_admm:TrackingADMM",
    "primal-decomposition": "pushpull_net.baselines.primal_decomposition:PrimalDecomposition",
    "consensus-primal-dual": "pushpull_net.baselines.consensus_primal_dual:ConsensusPrimalDual",
    "push-diging": "pushpull_net.baselines.push_diging:PushDIGing",
}
INTEGER_METHOD = "dantzig-wolfe"
BUILT_IN = ("auto", "newton", INTEGER_METHOD, *_CLASSES)
_STEPPING = Traits(allowance=ALLOWANCE, advice_at_limit="raise --rounds, or try --method newton")
_TRAITS = {
    "newton": Traits(
        steps_in_every_round=False,
        needs_exact_sums=True,
        is_compact=True,
        takes_masks=True,
        allowance=ALLOWANCE,  # Its looser test, which is for a stalled run, allows as much as the audit.
        advice_under_faults="so use --method fixed",
    ),
    INTEGER_METHOD: Traits(
        steps_in_every_round=False,
        needs_exact_sums=True,
        is_compact=True,
        takes_integers=True,
        allowance=ALLOWANCE,
    ),
    "paper": replace(
        _STEPPING,
        has_diminishing_steps=True,
        advice_at_limit="raise --rounds, try another step, or use --method auto. If there is no radius, set "
        'slater = "auto", and if the multipliers have reached the radius, give a larger dual_radius',
    ),
}
_WAYS_TO_A_RADIUS = {"dual_radius", "slater"}
_handed_in: dict[str, type] = {}


def traits_of(name: str) -> Traits:
    """It loads no code, since every method that is not listed, a user's own included, steps in every round."""
    return _TRAITS.get(name, _STEPPING)


def require_masks_for(name: str) -> None:
    """Raises InputError unless the method's sums can be masked."""
    _require_known(name)
    if traits_of(name).takes_integers:
        raise InputError(f"method {name} takes no masks, and {NO_MASKS}")
    if not traits_of(name).takes_masks:
        raise InputError(
            f"method {name} cannot run with masks: it sends each agent's own estimates and trackers to its neighbours "
            "in every round, and masks hide only the terms of a sum; use newton or auto"
        )


def require_integers_for(name: str) -> None:
    """Raises InputError unless the method heeds integer variables. Any other would solve the relaxation."""
    _require_known(name)
    if not traits_of(name).takes_integers:
        raise InputError(
            f"method {name} takes no integer variables; use auto or {INTEGER_METHOD}, or make them continuous"
        )


def overridden(options: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with the given ones in their place. Either way to `paper`'s radius overrides the other too."""
    replaced = _WAYS_TO_A_RADIUS if given.keys() & _WAYS_TO_A_RADIUS else set()
    return {key: value for key, value in options.items() if key not in replaced} | dict(given)


def name_of(method_class: type) -> str:
    """The import path of a class that the caller holds. In this process it is found even if it has none."""
    name = f"{method_class.__module__}:{method_class.__qualname__}"
    _handed_in[name] = method_class
    return name


def canonical_name(name: str) -> str:
    """A built-in method's name may be in any letter case."""
    name = name.strip()
    return name.lower() if name.lower() in BUILT_IN else name


def is_import_path(name: str) -> bool:
    return ":" in name


def preload(name: str) -> None:
    """Imports a built-in method ahead of time. A user's own is imported by its agents alone."""
    if name == "newton":
        importlib.import_module("pushpull_net.methods.newton")
    elif name == INTEGER_METHOD:
        importlib.import_module("pushpull_net.methods.integer")  # HiGHS waits for an agent's first MILP.
    elif name in _CLASSES:
        importlib.import_module("pushpull_net.methods.driver")
        _load(_CLASSES[name])


def make_solver(
    name: str,
    problem: Problem,
    options: Mapping[str, Any],
    tol: float,
    allow_code: bool,
    repair: bool,
    gap: float,
) -> Solver:
    if len(problem.integers):
        require_integers_for(name)
    if name == INTEGER_METHOD:
        from pushpull_net.methods.integer import IntegerSolver

        return IntegerSolver(problem, tol, gap)
    if name == "newton":
        from pushpull_net.methods.newton import NewtonSolver

        return NewtonSolver(problem, options, tol)
    from pushpull_net.methods.driver import RoundSolver

    return RoundSolver(class_to_run(name, allow_code, problem.shared), problem, options, tol, repair)


def check_method(
    name: str, options: Mapping[str, Any], manifest: "Manifest", seed: int, allow_code: bool
) -> None:
    """Raises InputError if the method cannot take these options, this problem or this network."""
    if not traits_of(name).steps_in_every_round:
        return
    method = class_to_run(name, allow_code, manifest.shared)
    method._check_form(manifest.nonsmooth, manifest.shared)
    method.check_options(options, manifest)
    if method._mixing_weights != "push-pull":
        _check_two_way(method._display_name(), manifest, seed)


def method_settings(settings: "Settings", manifest: "Manifest") -> dict[str, Any]:
    """The fields of `Settings` that the method's class gives. Call it once `check_method` has passed."""
    if not settings.traits.steps_in_every_round:
        return {}
    from pushpull_net.methods.assumptions import notes_on_network

    method = class_to_run(settings.method, allow_code=True, shared=manifest.shared)
    notes = [*method.notes(settings.options, manifest), *notes_on_network(method, manifest, settings)]
    return {"notes": tuple(map(str, notes)), "prepares": method._prepares(settings.options, manifest)}


def _check_two_way(name: str, manifest: "Manifest", seed: int) -> None:
    from topology_server.network.graphs import build_schedule, connected_groups, describe_groups, union
    from topology_server.network.weights import weighted

    schedule = build_schedule(manifest.network, manifest.agents, seed, manifest.uses)
    count = len(manifest.agents)
    graphs = schedule.graphs if schedule.period else [tuple(schedule.links)]
    groups = connected_groups(count, union(weighted(graph, count, "unit").graph for graph in graphs))
    if len(groups) > 1:
        raise InputError(
            f"method {name} uses only links that go both ways in a round, and those leave these groups apart: "
            f"{describe_groups(groups, manifest.agents)}; set directed = false under [network], or use a method "
            "for directed graphs, such as dual-tracking"
        )


def class_to_run(name: str, allow_code: bool, shared: Sequence[Block]) -> Any:
    """The class of this name, or its `Lifted` if it asks for that and the problem has shared variables."""
    from pushpull_net.methods.base.lifting import lifted

    method = method_class(name, allow_code)
    return lifted(method) if shared and method.lifts_shared_variables else method


def method_class(name: str, allow_code: bool) -> Any:
    """The `Method` subclass of this name. Importing by path runs code, so that needs the user's consent."""
    from pushpull_net.methods.base.method import Method

    if name in _CLASSES:
        return _load(_CLASSES[name])
    if not is_import_path(name):
        found = _load(_installed(name))
    elif allow_code:
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        found = _handed_in.get(name) or _load(name)
    else:
        raise InputError(f"method '{name}' is Python code; if you trust it, add --allow-code")
    if not (isinstance(found, type) and issubclass(found, Method)):
        raise InputError(f"method '{name}' is not a subclass of pushpull_net.Method")
    return found


def _require_known(name: str) -> None:
    """A misspelt name is refused as that, and not for the traits of a method that is not listed."""
    if name not in BUILT_IN and not is_import_path(name):
        _installed(name)


def _installed(name: str) -> str:
    from importlib.metadata import entry_points

    paths = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    if name not in paths:
        known = [*BUILT_IN, *paths]
        raise InputError(f"unknown method '{name}' (there are {', '.join(known)}){suggestion(name, known)}")
    return paths[name]


def _load(path: str) -> Any:
    module, _, attributes = path.partition(":")
    try:
        found = importlib.import_module(module)
        for attribute in attributes.split("."):
            found = getattr(found, attribute)
    except Exception as error:
        raise InputError(f"method '{path}' cannot be loaded: {type(error).__name__}: {error}") from None
    return found
