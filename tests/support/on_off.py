"""Three plants that are on or off, whose optimum and Dantzig-Wolfe bound can be worked out by hand."""

import json

# Each has a cost of being on, a cost for each unit, and a capacity.
PLANTS = {"coal": (10, 1, 6), "gas": (6, 2, 5), "oil": (3, 4, 4)}
OPTIMUM = 26.0  # Coal makes 6 and gas makes 2.
BOUND = 22.4  # Gas pays only two fifths of its cost of being on. This is the relaxation's optimum too.
WIDE_GAP = 0.2  # The optimum is within it of the bound.
FULL_DEMAND = 11  # Coal and gas then run at capacity, so the bound is the optimum.
FULL_OPTIMUM = 32.0


def part(name, cost="running * p"):
    standing, running, capacity = PLANTS[name]
    return {
        "variables": {"on": {"boolean": True}, "p": {"lower": 0}},
        "data": {"standing": standing, "running": running, "capacity": capacity},
        "minimize": f"standing * on + {cost}",
        "terms": {"demand": "p"},
        "subject_to": ["p <= capacity * on"],
    }


def on_off(demand=8, **of_a_part):
    return {
        "name": "on-off",
        "constraints": {"demand": {"sense": ">=", "rhs": demand}},
        "agents": {name: part(name, **of_a_part) for name in PLANTS},
    }


def on_off_file(folder, **options):
    path = folder / "on-off.json"
    path.write_text(json.dumps(on_off(**options)))
    return path
