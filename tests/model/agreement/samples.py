"""An agreement and a part that the tests of this folder vary."""

import copy

from topology_server.transport.public_keys import key_text

# Reading an agreement checks a key's form and checksum alone, so these need be no points of the curve.
KEYS = [key_text(bytes([2, *[number] * 32])) for number in range(6)]

AGREEMENT = {
    "variables": {"x": {"size": 2, "lower": 0, "upper": 5}, "y": {"radius": 2}},
    "constraints": {
        "demand": {"sense": "==", "rhs": 150},
        "reserve": {"sense": ">=", "size": 2, "rhs": "sqrt(load) * [-1, 2]"},
    },
    "data": {"load": [4, 9], "grid": [[0, 1], [2, 0]]},
    "network": {"schedule": [["coal -> gas", "gas -> hydro"], ["hydro -> coal"]]},
    "method": {"name": "paper", "step": 3},
    "faults": ["drop probability=0.25 links=coal->gas,gas->hydro"],
    "server": {"key": KEYS[0], "address": "10.0.0.5:7400"},
    "admin": {"key": KEYS[1]},
    "agents": {"coal": {"key": KEYS[2]}, "gas": {"key": KEYS[3]}, "hydro": {"key": KEYS[4]}},
}
PART = {"variables": {"p": {"lower": 0, "upper": 80}}, "minimize": "square(p)", "terms": {"demand": "p"}}


def changed(document, changes):
    """A copy with the value at each dotted path replaced, or taken out where the new one is None."""
    document = copy.deepcopy(document)
    for path, value in changes.items():
        *parents, last = path.split(".")
        table = document
        for key in parents:
            table = table.setdefault(key, {})
        if value is None:
            del table[last]
        else:
            table[last] = value
    return document
