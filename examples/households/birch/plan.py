"""Birch charges a car. Its part is the file part.toml, so it needs no CVXPY. Units are kW, kWh and EUR."""

import argparse
import logging
from pathlib import Path

import numpy as np

import pushpull_net

HOME = Path(__file__).parent
HORIZON = 12  # hours, as in the agreement
CAPACITY = 50.0  # as in part.toml
TRICKLE = 1.4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("agreement", help="this household's copy of agreement.toml")
parser.add_argument("--server", help="HOST:PORT, in place of the agreement's address")
parser.add_argument("--listen", help="HOST:PORT for the neighbours to dial")
parser.add_argument("--first", type=int, default=0, help="the first hour to plan")
parser.add_argument("--stored", type=float, default=25.0, help="the car's kWh at that hour")
args = parser.parse_args()
logging.basicConfig(level=logging.INFO, format="%(message)s")  # This shows a wait for the server.
day = np.genfromtxt(HOME / "day.csv", delimiter=",", names=True)
stored = args.stored

with pushpull_net.connect(
    args.agreement, args.server, key=HOME / "key", part=HOME / "part.toml", listen=args.listen
) as me:
    for hour in range(args.first, 24):
        ahead = np.roll(day, -hour)[:HORIZON]  # Tomorrow is taken to be like today.
        now = ahead[0]
        me.update(stored=stored, **{name: ahead[name] for name in ("price", "load", "plugged", "trips")})
        try:
            result = me.solve(slot=hour)
            outcome = "absent" if me.name in result.absent else result.status
        except pushpull_net.InputError as error:  # The others may have gone on without this household.
            outcome = f"refused: {error}"

        # The plan's first hour is carried out. With no plan, the car charges slowly while it is at home.
        if outcome == "optimal":
            power = result.agents[me.name].variables["charge"][0]
        else:
            power = min(TRICKLE * now["plugged"], CAPACITY - stored)
        stored = np.clip(stored + power - now["trips"], 0, CAPACITY)
        drawn = now["load"] + power
        print(f"{hour:02}:00\t{drawn:5.2f} kW\t{stored:5.2f} kWh\t{outcome}", flush=True)
