"""All that can be checked before a run, and the method that the run would use."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pushpull_net.deploy.agent_folder import require_common
from pushpull_net.deploy.party import read_party
from pushpull_net.engines.settings import check_method, resolve_settings
from pushpull_net.methods import registry
from pushpull_net.methods.assumptions import notes_on_problems
from pushpull_net.model.agreement import Agreement
from pushpull_net.model.agreement.description import describe_agreement, with_own_part
from pushpull_net.model.agreement.loading import FileOrDict, open_part
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import lower_agent, part_warnings
from pushpull_net.model.footprints import without_parts
from pushpull_net.model.part_files import read_part_and_source
from pushpull_net.model.scenario import Scenario
from pushpull_net.model.summary import describe, describe_parts
from pushpull_net.model.validation.locations import place
from topology_server.common.errors import InputError
from topology_server.config.exposure import exposure_notes
from topology_server.config.faults import refuse_inexact
from topology_server.config.manifest import Manifest, Settings
from topology_server.coordination.rounds.rings import rings_of

# In a dispatch among fewer agents, a root that knew the form of each part has worked out every cost curve from totals.
_MANY_AGENTS = 20
_UNCHECKED_CODE = "its Python terms were not loaded; --allow-code checks their gradients"
_UNLOADED_METHOD = "the file names it; it is code, so it was not loaded"


def check_scenario(
    scenario: Scenario, method: str | None = None, seed: int = 0, allow_code: bool = False
) -> dict[str, Any]:
    """The scenario's description, with its method settled. Without `allow_code`, its code is left unchecked."""
    found = describe(scenario, seed)
    run_code = allow_code or not any(part.functions for part in scenario.parts.values())
    if not run_code:
        found["warnings"].append(_UNCHECKED_CODE)
    found["warnings"] += _few_agents(scenario.manifest.masked, scenario.agents)
    if method is None and _is_unloaded(scenario.manifest, allow_code):
        found["method"]["reason"] = _UNLOADED_METHOD
        return found
    settings = resolve_settings(scenario.manifest, method=method, allow_code=allow_code)
    if run_code:
        check_parts(scenario, settings, allow_code)
    if settings.masked:
        found["exposed"] = list(_exposure(scenario, allow_code, run_code))
    return found | {"method": {"name": settings.method, "reason": settings.method_reason}}


def _few_agents(masked: bool, agents: Sequence[str]) -> list[str]:
    if not masked or len(agents) >= _MANY_AGENTS:
        return []
    return [
        f"among {len(agents)} agents the totals can say much about each, even with masks: below {_MANY_AGENTS}, "
        "the root may be able to work out every cost curve from them, so all must trust it"
    ]


def _exposure(scenario: Scenario, allow_code: bool, run_code: bool) -> tuple[str, ...]:
    """The note that a solve with nobody absent will have."""
    from pushpull_net.methods.newton import schur_keys

    _, *others = scenario.parts.values()
    patterns = {
        part.index: schur_keys(compile_agent(part, allow_code, compact=True, run_code=run_code))
        for part in others
    }
    lone_entries = {agent: len(keys) for agent, keys in rings_of(patterns).lone.items()}
    return exposure_notes(scenario.manifest, range(len(scenario.agents)), lone_entries)


def check_agent_folder(folder: Path, allow_code: bool = False) -> dict[str, Any]:
    """The description of an agent's folder, once it passes what `pushpull agent` asks of its problem."""
    party = read_party(folder, "agent")
    part, source = read_part_and_source(folder)
    require_common(party, part)
    compile_agent(part, allow_code, compact=not part.layout.is_whole, run_code=allow_code)
    warnings = part_warnings(part) + _few_agents(part.masked, part.agents)
    if part.functions and not allow_code:
        warnings.append(_UNCHECKED_CODE)
    found = describe_parts({part.agent: part}, source)
    return {"name": part.agent, "all_agents": list(part.agents), **found, "warnings": warnings}


def check_agreement(
    agreement: Agreement,
    agent: str | None = None,
    part_file: FileOrDict | None = None,
    method: str | None = None,
    seed: int = 0,
    allow_code: bool = False,
) -> dict[str, Any]:
    """The agreement's description. With an agent or a part's file, it also has that part and what it discloses."""
    found = describe_agreement(agreement, seed)
    with place(agreement.origin):
        found["method"] = _agreed_method(agreement.manifest, method, allow_code)
    found["warnings"] += _few_agents(agreement.manifest.masked, agreement.manifest.agents)
    if agent is None and part_file is None:
        return found
    document = open_part(part_file)
    part, source = (
        agreement.read_unnamed_part(document) if agent is None else agreement.read_part(agent, document)
    )
    check_own_part(agreement, part, allow_code, method)
    found = with_own_part(found, part, source)
    if part_file is None:
        found["warnings"].append("with no --part, this agent has no cost and no terms")
    if part.functions and not allow_code:
        found["warnings"].append(_UNCHECKED_CODE)
    return found


def _is_unloaded(manifest: Manifest, allow_code: bool) -> bool:
    """Under masks a user's method is refused by its name alone."""
    return registry.is_import_path(manifest.method) and not allow_code and not manifest.masked


def _agreed_method(manifest: Manifest, method: str | None, allow_code: bool) -> dict[str, str]:
    """Checks the method and its options, as far as that needs no agent's part."""
    if method is None and _is_unloaded(manifest, allow_code):
        return {"name": manifest.method, "reason": _UNLOADED_METHOD}
    settings = resolve_settings(without_parts(manifest), method=method, allow_code=allow_code)
    if manifest.masked:  # Then `auto` needs no part to choose.
        return {"name": settings.method, "reason": settings.method_reason}
    is_auto = registry.canonical_name(method or manifest.method) == "auto"
    return {"name": "auto" if is_auto else settings.method, "reason": ""}


def check_own_part(
    agreement: Agreement, part: AgentPart, allow_code: bool, method: str | None = None
) -> None:
    """Raises InputError for what the agreement's method rules out in this part, and for a faulty Python term.

    Without `allow_code`, a method or a term that is a user's code is left unchecked. A `method` that is given takes
    the place of the agreement's, and naming it is consent to load it.
    """
    manifest = agreement.manifest
    name = registry.canonical_name(method or manifest.method)
    if manifest.masked and name != "auto":
        with place(agreement.origin):
            registry.require_masks_for(name)
    if part.has_integers:
        with place(part.place):
            if name != "auto":
                registry.require_integers_for(name)
            refuse_inexact(
                manifest.faults, registry.INTEGER_METHOD, "so take that fault out of the agreement"
            )
    run_code = allow_code or not any(isinstance(source, str) for source in part.functions.values())
    if name == "auto" or not registry.traits_of(name).steps_in_every_round:
        if nonsmooth := lower_agent(part).nonsmooth:
            with place(f"{part.place}: its {nonsmooth} needs method newton"):
                refuse_inexact(manifest.faults, "newton", "so take that fault out of the agreement")
        if part.functions and run_code:
            compile_agent(part, allow_code, compact=True)
    elif allow_code or method or not registry.is_import_path(name):
        with place(agreement.origin):
            method_class = registry.class_to_run(name, allow_code=True, shared=manifest.shared)
        problem = compile_agent(part, allow_code, run_code=run_code)
        with place(f"{part.place}: under method {name}"):
            if run_code:
                method_class._check_agent(problem)
            else:
                method_class._check_form(problem.nonsmooth, problem.shared)


def check_parts(scenario: Scenario, settings: Settings, allow_code: bool) -> None:
    """Loading has checked all but Python terms, and what a method that steps in every round asks of a problem."""
    traits = settings.traits
    parts = [part for part in scenario.parts.values() if part.functions or traits.steps_in_every_round]
    check_method(settings, [compile_agent(part, allow_code, compact=traits.is_compact) for part in parts])


def notes_on_parts(parts: Iterable[AgentPart], method: str, allow_code: bool) -> list[str]:
    """The notes of the method's assumptions that these parts do not meet. No Python term is run."""
    if not registry.traits_of(method).steps_in_every_round:
        return []
    try:
        method_class = registry.method_class(method, allow_code)
        if not method_class.assumes:
            return []
        problems = [compile_agent(part, run_code=False) for part in parts]
    except InputError:  # The run has ended for that cause, or before it had a method.
        return []
    return notes_on_problems(method_class, problems)
