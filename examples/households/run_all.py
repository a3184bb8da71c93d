"""Plays all four parties on this machine: makes their keys, fills in the agreement, and prints the day."""

import argparse
import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

HERE = Path(__file__).resolve().parent
HOUSEHOLDS = ("alder", "birch", "cedar")
PUSHPULL = (sys.executable, "-m", "pushpull_net")
LOOPBACK = "127.0.0.1:0"  # Port 0 stands for any free one.


def prepare(folder):
    """Gives each party a folder of its own, with a key and a copy of the agreement."""
    parties = ("server", *HOUSEHOLDS)
    agreement = (HERE / "agreement.toml").read_text()
    for name in HOUSEHOLDS:
        shutil.copytree(HERE / name, folder / name, dirs_exist_ok=True, ignore=shutil.ignore_patterns("key"))
    for name in parties:
        key = subprocess.check_output([*PUSHPULL, "keygen", folder / name / "key"], text=True)
        agreement = agreement.replace(f"{name.upper()}_KEY", key.strip())
    for name in parties:
        (folder / name / "agreement.toml").write_text(agreement)


@contextlib.contextmanager
def running(command, folder, **streams):
    with subprocess.Popen(command, cwd=folder, text=True, **streams) as process:
        try:
            yield process
        finally:
            process.kill()


def address_of(server):
    said = ""
    for line in server.stderr:
        if match := re.match(r"Listening on (\S+)", line):
            return match[1]
        said += line
    sys.exit(f"{said}The server did not start.")


def lines_of(household):
    lines = household.stdout.read().splitlines()
    if household.wait() != 0:
        sys.exit("A household has failed.")
    return lines


def run_day(folder, first):
    """Returns the lines that each household printed."""
    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        serve = [*PUSHPULL, "serve", "agreement.toml", "--key", "key", "--repeat", "--listen", LOOPBACK]
        server = stack.enter_context(
            running(serve, folder / "server", stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        )
        address = address_of(server)
        log = pool.submit(server.stderr.read)
        options = "--server", address, "--listen", LOOPBACK, "--first", str(first)
        plan = [sys.executable, "plan.py", "agreement.toml", *options]
        days = []
        for name in HOUSEHOLDS:
            household = stack.enter_context(running(plan, folder / name, stdout=subprocess.PIPE))
            days.append(pool.submit(lines_of, household))
        for day in as_completed(days):
            day.result()  # If one fails, the others are stopped at once.
        (folder / "server" / "log.txt").write_text(log.result())
        server.wait()
        return [day.result() for day in days]


def print_day(days):
    print("hour ", *(f"{name:<19}" for name in HOUSEHOLDS), "feeder", sep="   ")
    for lines in zip(*days, strict=True):
        hours, draws, states, outcomes = zip(*(line.split("\t") for line in lines), strict=True)
        total = sum(float(draw.removesuffix("kW")) for draw in draws)
        cells = [f"{draw}  {state:<9}" for draw, state in zip(draws, states, strict=True)]
        print(hours[0], *cells, f"{total:4.1f} kW", *sorted(set(outcomes)), sep="   ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="where to keep the parties' folders and keys")
    parser.add_argument("--first", type=int, default=0, help="the first hour to plan")
    args = parser.parse_args()
    if args.folder and args.folder.resolve() == HERE:
        parser.error("give another folder than the example's own")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.folder or Path(scratch)
        prepare(folder)
        print_day(run_day(folder, args.first))
