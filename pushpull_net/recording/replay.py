"""The options with which a run repeats the one in a run folder."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from pushpull_net.methods.registry import overridden
from pushpull_net.model.scenario import Scenario
from pushpull_net.recording.run_reader import read_run
from topology_server.common.errors import InputError, list_briefly
from topology_server.config.manifest import Settings

_OWN = ("method", "method_reason", "options", "faults")
_OF_A_SERVER = ("ask_wait",)  # In a replay, every agent asks at once.
_SWITCHES = ("allow_absent", "drop_infeasible", "masked")  # One that is left out is false, and not None.


def replayed(scenario: Scenario, given: dict[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    """Takes `replay` out of a run's options, and fills in those that are not given from that folder.

    The stored faults replace the scenario's, since they include them.
    """
    given = dict(given)
    if (folder := given.pop("replay", None)) is None:
        return scenario, given
    run = read_run(Path(folder))
    if list(scenario.agents) != run.agents:
        raise InputError(
            f"{folder} is a run of another scenario: its agents are {list_briefly(run.agents)}, "
            f"and this one's are {list_briefly(scenario.agents)}"
        )
    if given.get("out") is not None and Path(given["out"]).resolve() == Path(folder).resolve():
        raise InputError(f"the replay would overwrite {folder}, which it repeats; give another --out")

    stored = run.settings
    copied = [key for key in Settings.model_fields if key in stored and key not in (*_OWN, *_OF_A_SERVER)]
    options = {key: stored[key] for key in copied}
    if run.result is not None:
        options["engine"] = "sim" if "virtual_seconds" in run.result else "tcp"
    method = "auto" if stored.get("method_reason") else stored["method"]
    if given.get("method") in (None, method):
        if ":" in method and not (given.get("allow_code") or given.get("method")):
            raise InputError(f"{folder} names the Python code '{method}' as its method; add --allow-code")
        own = {key: value for key, value in (given.pop("options", None) or {}).items() if value is not None}
        options |= {"method": method, "options": overridden(stored.get("options", {}), own)}
    more = given.pop("faults", None) or ()
    options["faults"] = [*stored["faults"], *run.injected, *more]
    for switch in _SWITCHES:
        if not given.get(switch):
            given.pop(switch, None)

    scenario = copy.copy(scenario)
    scenario.manifest = replace(scenario.manifest, faults=(), options={})
    return scenario, options | {key: value for key, value in given.items() if value is not None}
