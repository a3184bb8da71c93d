"""Cedar has a heat pump. Its part is a CVXPY problem. Units are kW, degrees Celsius and EUR."""

import argparse
import logging
from pathlib import Path

import cvxpy as cp
import numpy as np

import pushpull_net

HOME = Path(__file__).parent
HORIZON = 12  # hours, as in the agreement
MOST_POWER = 3.0
LOSS = 0.05  # In an hour the house loses this fraction of its lead over the air outside.
GAIN = 0.6  # degrees for each kWh
DISCOMFORT = 0.05  # EUR an hour for each degree squared

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("agreement", help="this household's copy of agreement.toml")
parser.add_argument("--server", help="HOST:PORT, in place of the agreement's address")
parser.add_argument("--listen", help="HOST:PORT for the neighbours to dial")
parser.add_argument("--first", type=int, default=0, help="the first hour to plan")
parser.add_argument("--inside", type=float, default=19.0, help="the temperature at that hour")
args = parser.parse_args()
logging.basicConfig(level=logging.INFO, format="%(message)s")  # This shows a wait for the server.
day = np.genfromtxt(HOME / "day.csv", delimiter=",", names=True)


def an_hour_later(inside, outside, power):
    return inside - LOSS * (inside - outside) + GAIN * power


forecast = {
    name: cp.Parameter(HORIZON, value=day[name][:HORIZON]) for name in ("price", "load", "outside", "wanted")
}
inside = cp.Parameter(value=args.inside)
heating = cp.Variable(HORIZON, name="heating")
temperature = cp.Variable(HORIZON + 1, name="temperature")
draw = forecast["load"] + heating
discomfort = DISCOMFORT * cp.sum_squares(temperature[1:] - forecast["wanted"])
problem = cp.Problem(
    cp.Minimize(forecast["price"] @ draw + discomfort),
    [
        heating >= 0,
        heating <= MOST_POWER,
        temperature[0] == inside,
        temperature[1:] == an_hour_later(temperature[:-1], forecast["outside"], heating),
    ],
)

with pushpull_net.connect(
    args.agreement, args.server, key=HOME / "key", part=problem, terms={"feeder": draw}, listen=args.listen
) as me:
    for hour in range(args.first, 24):
        ahead = np.roll(day, -hour)[:HORIZON]  # Tomorrow is taken to be like today.
        now = ahead[0]
        for name, parameter in forecast.items():
            parameter.value = ahead[name]
        try:
            result = me.solve(slot=hour)
            outcome = "absent" if me.name in result.absent else result.status
        except pushpull_net.InputError as error:  # The others may have gone on without this household.
            outcome = f"refused: {error}"

        # The plan's first hour is carried out. With no plan, the pump makes up the heat that the house loses.
        if outcome == "optimal":
            power = heating.value[0]
        else:
            power = np.clip(LOSS * (inside.value - now["outside"]) / GAIN, 0, MOST_POWER)
        inside.value = an_hour_later(inside.value, now["outside"], power)
        drawn = now["load"] + power
        print(f"{hour:02}:00\t{drawn:5.2f} kW\t{inside.value:5.2f} C\t{outcome}", flush=True)
