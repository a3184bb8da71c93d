"""The result of a geometric program's scenario, which is in logarithms, in the user's own terms."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

LOG_PREFIX = "log_"  # of the name of each Variable's logarithm


def exponentiated(result: Mapping[str, Any], logarithms: Collection[str]) -> dict[str, Any]:
    """Each variable among `logarithms` is renamed too, from `log_x` to `x`."""

    def variables(named: Mapping[str, Any]) -> dict[str, Any]:
        own = {}
        for name, values in named.items():
            if name.partition("[")[0] in logarithms:  # A wide result has single entries, such as "log_x[3]".
                own[name.removeprefix(LOG_PREFIX)] = _exp(values)
        helpers = {name: values for name, values in named.items() if name.partition("[")[0] not in logarithms}
        return helpers | own

    def of_agent(entry: Mapping[str, Any]) -> dict[str, Any]:
        return {**entry, **{key: variables(entry[key]) for key in ("variables", "average") if key in entry}}

    changed = {
        "objective": _exp(result["objective"]),
        "variables": variables(result["variables"]),
        "agents": {agent: of_agent(entry) for agent, entry in result["agents"].items()},
    }
    if iterates := result.get("iterates"):
        points = {agent: variables(named) for agent, named in iterates["agents"].items()}
        changed["iterates"] = {**iterates, "agents": points}
    return {**result, **changed}


def _exp(values: Any) -> Any:
    """As in the rest of a result, None stands for what is not finite."""
    with np.errstate(all="ignore"):
        exponentials = np.exp(np.array(values, float))
    return np.where(np.isfinite(exponentials), exponentials, np.array(None)).tolist()
