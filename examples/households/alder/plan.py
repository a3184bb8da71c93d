"""Alder has solar panels and a battery. Its part is a CVXPY problem. Units are kW, kWh and EUR."""

import argparse
import logging
from pathlib import Path

import cvxpy as cp
import numpy as np

import pushpull_net

HOME = Path(__file__).parent
HORIZON = 12  # hours, as in the agreement
CAPACITY = 10.0
MOST_POWER = 3.0
RESERVE = 4.0  # Each plan ends with this much in the battery.
WEAR = 0.005  # EUR an hour for each kW squared

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("agreement", help="this household's copy of agreement.toml")
parser.add_argument("--server", help="HOST:PORT, in place of the agreement's address")
parser.add_argument("--listen", help="HOST:PORT for the neighbours to dial")
parser.add_argument("--first", type=int, default=0, help="the first hour to plan")
parser.add_argument("--stored", type=float, default=RESERVE, help="the battery's kWh at that hour")
args = parser.parse_args()
logging.basicConfig(level=logging.INFO, format="%(message)s")  # This shows a wait for the server.
day = np.genfromtxt(HOME / "day.csv", delimiter=",", names=True)

price = cp.Parameter(HORIZON, value=np.zeros(HORIZON))
net_load = cp.Parameter(HORIZON, value=np.zeros(HORIZON))
stored = cp.Parameter(value=args.stored)
charge = cp.Variable(HORIZON, name="charge")
level = stored + cp.cumsum(charge)
draw = net_load + charge
problem = cp.Problem(
    cp.Minimize(price @ draw + WEAR * cp.sum_squares(charge)),
    [charge >= -MOST_POWER, charge <= MOST_POWER, level >= 0, level <= CAPACITY, level[-1] >= RESERVE],
)

with pushpull_net.connect(
    args.agreement, args.server, key=HOME / "key", part=problem, terms={"feeder": draw}, listen=args.listen
) as me:
    for hour in range(args.first, 24):
        ahead = np.roll(day, -hour)[:HORIZON]  # Tomorrow is taken to be like today.
        price.value = ahead["price"]
        net_load.value = ahead["load"] - ahead["solar"]
        try:
            result = me.solve(slot=hour)
            outcome = "absent" if me.name in result.absent else result.status
        except pushpull_net.InputError as error:  # The others may have gone on without this household.
            outcome = f"refused: {error}"

        # The plan's first hour is carried out. With no plan, the battery rests.
        power = charge.value[0] if outcome == "optimal" else 0.0
        stored.value = np.clip(stored.value + power, 0, CAPACITY)
        drawn = net_load.value[0] + power
        print(f"{hour:02}:00\t{drawn:5.2f} kW\t{stored.value:5.2f} kWh\t{outcome}", flush=True)
