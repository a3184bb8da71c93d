"""examples/households/README.md, followed as a new user would."""

import re
import shlex
import shutil
import sys

import pytest

from tests.owners.central import FEEDER, HOUSEHOLDS
from tests.owners.support import free_port
from tests.support.common import PUSHPULL, ROOT

PROGRAMS = {"pushpull": PUSHPULL, "python": [sys.executable]}
README = (HOUSEHOLDS / "README.md").read_text(encoding="utf-8")
FIRST_TRY, KEYGENS, PARTIES = (block.splitlines() for block in re.findall(r"```sh\n(.*?)```", README, re.S))


@pytest.fixture
def typed(start):
    def run(line, folder):
        program, *words = shlex.split(line)
        return start(*words, program=PROGRAMS[program], cwd=folder)

    return run


def test_the_script_prints_an_evening_on_which_the_feeder_holds(typed):
    (line,) = FIRST_TRY
    _, *rows = typed(f"{line} --first 21", ROOT).ends().splitlines()
    hours = [re.fullmatch(r"(\d\d):00 .* (\S+) kW +optimal", row).groups() for row in rows]
    assert [int(hour) for hour, _ in hours] == [21, 22, 23]
    assert all(0 < float(total) <= FEEDER for _, total in hours)


def test_the_steps_lead_to_a_plan(typed, tmp_path):
    folder = shutil.copytree(HOUSEHOLDS, tmp_path / "copy", ignore=shutil.ignore_patterns("key"))
    agreement = (folder / "agreement.toml").read_text().replace(":7400", f":{free_port()}")
    for line in KEYGENS:
        party = re.search(r"(\w+)/key", line)[1]
        agreement = agreement.replace(f"{party.upper()}_KEY", typed(line, folder).ends().strip())
    (folder / "agreement.toml").write_text(agreement)

    serve, *plans = PARTIES
    households = [typed(f"{line} --first 23", folder) for line in plans]
    server = typed(serve, folder)
    for household in households:
        assert re.fullmatch(r"23:00\t.*\toptimal\n", household.ends())
        assert "Warning" not in "".join(household.log)
    server.ends()
