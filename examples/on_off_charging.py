"""Plans the chargers of on_off_charging.toml, and draws the plan beside the closing gap.

python examples/on_off_charging.py plan.png
"""

import argparse
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pushpull_net

SCENARIO = Path(__file__).with_suffix(".toml")
RATINGS = {"alder": 7.4, "birch": 11, "cedar": 3.7, "elm": 7.4, "fir": 11, "hazel": 3.7, "larch": 7.4}
FIRST_HOUR = 19


def powers(result):
    """Each charger's power by hour."""
    found = {name: rating * result.agents[name].variables["on"] for name, rating in RATINGS.items()}
    return found | {"maple": result.agents["maple"].variables["power"]}


def draw(result, path):
    scenario = tomllib.loads(SCENARIO.read_text())
    limit = scenario["constraints"]["transformer"]["rhs"]
    hours = np.arange(len(limit) + 1)
    figure = Figure((9, 4), layout="constrained")
    plan, closing = figure.subplots(1, 2, width_ratios=(2, 1))

    below = np.zeros(len(limit))
    for name, power in powers(result).items():
        plan.bar(hours[:-1], power, width=1, bottom=below, align="edge", edgecolor="white", label=name)
        below += power
    plan.stairs(limit, hours, baseline=None, color="black", ls=":", lw=2, label="limit")
    plan.set_xticks(hours[::2], [f"{(FIRST_HOUR + hour) % 24:02}:00" for hour in hours[::2]])
    plan.set(ylabel="Power (kW)", xlim=(0, len(limit)), ylim=(0, 1.25 * max(limit)))
    plan.legend(loc="upper center", ncols=5, frameon=False)

    trace = result.trace
    closing.step(trace["round"], trace["objective"], where="post", marker=".", label="best point")
    closing.step(trace["round"], trace["bound"], where="post", marker=".", label="proved bound")
    closing.set(xlabel="Round", ylabel="Cost (EUR)", xlim=(0, None))
    closing.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("plot", type=Path, help="where to draw the plan")
    args = parser.parse_args()
    result = pushpull_net.solve(SCENARIO)
    print(f"{result.status}: {result.objective:.2f} EUR, and no plan costs less than {result.bound:.2f}")
    if result.status in ("optimal", "feasible"):
        draw(result, args.plot)
