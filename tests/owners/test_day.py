"""The example's three households plan a day through every mishap, each party on a host of its own, with TLS."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pushpull_net.deploy.keys import make_key
from tests.owners.central import HOUSEHOLDS, Alder, Birch, Cedar, Neighbour, assert_optimal
from tests.owners.support import free_port
from tests.support.common import PUSHPULL
from tests.support.lan import IPV4, lan_of

GATE = Path(__file__).with_name("gate.py")
HOSTS = {"server": "server", "alder": "a1", "birch": "a2", "cedar": "a3", "dogwood": "a4", "elm": "a5"}
OWN_KEY = "agreement.toml", "--key", "key"
# No wait runs out on a slow machine. With `HASTY` added one may, so those slots are judged by who was present.
SERVE = "--repeat", "--json", "--out", "run", "--allow-absent", "--agent-wait", 200
HASTY = "--ask-wait", 0.3


class Program:
    """A household of the example, run by its own program."""

    def __init__(self, street, name, model, *flags):
        self.name = name
        self.model = model
        self.process = street.launch(
            name, GATE, "plan.py", "agreement.toml", *flags, program=[sys.executable]
        )
        self._reached = None

    def await_connection(self):
        if self._reached is None:
            self._reached = self.process.answer()["reached"]

    def ask(self, slot, word="ask"):
        self.await_connection()
        assert self._reached == slot
        self._reached = None
        self.process.tell(word)

    def answer(self):
        answer = self.process.answer()
        if answer["status"] == "optimal":
            answer["plan"] = answer["agents"][self.name]["variables"][self.model.variable]
        return answer

    def advance(self, slot, answer):
        """The program must have carried out its plan's first hour, or else its fallback."""
        self.model.advance(slot, answer["plan"][0] if "plan" in answer else self.model.fallback(slot))
        hour, _, state, outcome = self.process.popen.stdout.readline().split("\t")
        assert hour == f"{slot:02}:00" and outcome.startswith(answer["status"])
        assert float(state.split()[0]) == pytest.approx(self.model.state, abs=0.006)


class Command:
    """A neighbour that drives `pushpull agent --repeat`."""

    def __init__(self, street, name):
        self.model = Neighbour()
        (street.root / name / "part.json").write_text(json.dumps(Neighbour.PART))
        self.process = street.launch(name, "agent", *OWN_KEY, "--part", "part.json", "--repeat")

    def ask(self, slot):
        self.process.tell(json.dumps({"@slot": slot, "wish": self.model.wish(slot).tolist()}))

    def answer(self):
        answer = self.process.answer()
        if answer["status"] == "optimal":
            answer["plan"] = answer["variables"][self.model.variable]
        return answer

    def advance(self, slot, answer):
        """It has no state."""


class Street:
    """The parties, in network namespaces where those can be made, and else on loopback."""

    def __init__(self, start, lan, root):
        self.root = root
        self.members = {}
        self.results = []  # These are the server's.
        self.prices = []  # These are the feeder's, from the central solves.
        self._start = start
        self._lan = lan
        self._address = f"{IPV4['server']}:7400" if lan else f"127.0.0.1:{free_port()}"
        for name in ("alder", "birch", "cedar"):
            shutil.copytree(HOUSEHOLDS / name, root / name, ignore=shutil.ignore_patterns("key"))

    def agree(self, *newcomers):
        """Gives each party the example's agreement with these added. Only a party that has no key makes one."""
        self.names = ["alder", "birch", "cedar", *newcomers]
        text = (HOUSEHOLDS / "agreement.toml").read_text().replace("localhost:7400", self._address)
        text += "".join(f'\n[agents.{name}]\nkey = "{name.upper()}_KEY"\n' for name in newcomers)
        for party in ("server", *self.names):
            text = text.replace(f"{party.upper()}_KEY", make_key(self.root / party / "key"))
        for party in ("server", *self.names):
            (self.root / party / "agreement.toml").write_text(text)

    def launch(self, party, *args, program=PUSHPULL):
        inside = self._lan.inside(HOSTS[party]) if self._lan else []
        return self._start(*args, program=[*inside, *program], cwd=self.root / party, stdin=subprocess.PIPE)

    def serve(self, *flags):
        self.server = self.launch("server", "serve", *OWN_KEY, *SERVE, *flags)
        self.server.says(r"Listening on \S+ with mutual TLS")

    def restart_server(self, *flags):
        self.server.kill()
        self.serve(*flags)

    def ask(self, slot, *names):
        for name in names:
            self.members[name].ask(slot)

    def judge(self, slot, *askers):
        """Checks every answer against a central solve among those present, and returns who was absent."""
        served = self.server.answer()
        answers = {name: self.members[name].answer() for name in askers}
        present = [name for name in self.names if name not in served["absent"]]
        assert set(present) <= set(askers)
        for name in set(askers) - set(present):
            assert answers[name]["status"] == "refused"
        results = [served, *(answers[name] for name in present)]
        for result in results:
            assert (result["status"], result["slot"]) == ("optimal", slot), result["message"]
            assert (result["absent"], result["solve"]) == (served["absent"], len(self.results) + 1)

        models = {name: self.members[name].model for name in present}
        plans = {name: answers[name]["plan"] for name in present}
        self.prices.append(assert_optimal(slot, models, plans, [result["objective"] for result in results]))
        self.results.append(served)
        for name, answer in answers.items():
            self.members[name].advance(slot, answer)
        return served["absent"]

    def solve(self, slot, *askers):
        self.ask(slot, *askers)
        return self.judge(slot, *askers)

    def go_without_plan(self, name, slot, word):
        """Returns why the household has none."""
        member = self.members[name]
        member.ask(slot, word)
        answer = member.answer()
        assert answer["status"] == "refused"
        member.advance(slot, answer)
        return answer["message"]

    def finish(self):
        for member in self.members.values():
            member.process.popen.stdin.close()
        for process in (*(member.process for member in self.members.values()), self.server):
            assert process.ends() == ""


@pytest.fixture
def street(start, tmp_path):
    with lan_of(start, list(HOSTS.values())) as lan:
        yield Street(start, lan, tmp_path)


def start_households(street, *flags):
    for name, model in ("alder", Alder()), ("birch", Birch()), ("cedar", Cedar()):
        street.members[name] = Program(street, name, model, *flags)


@pytest.mark.timeout(600)
def test_every_answer_of_the_day_is_the_central_one_and_a_fifth_household_changes_no_key(street):
    three = "alder", "birch", "cedar"
    four = *three, "dogwood"
    flags = "--absent", "dogwood"
    street.agree("dogwood")
    street.serve(*flags)
    start_households(street)
    for slot in range(3):
        assert street.solve(slot, *three) == ["dogwood"]

    # Alder skips slot 3. Its request for slot 4 comes first, and waits for its own solve.
    street.go_without_plan("alder", 3, "skip")
    street.ask(4, "alder")
    assert street.solve(3, "birch", "cedar") == ["alder", "dogwood"]
    assert "alder, who skipped this slot" in street.results[-1]["message"]
    street.ask(4, "birch", "cedar")
    assert street.judge(4, *three) == ["dogwood"]
    assert street.solve(5, *three) == ["dogwood"]

    # Dogwood, who is listed, joins late.
    street.members["dogwood"] = Command(street, "dogwood")
    street.server.says("dogwood has joined")
    for slot in range(6, 9):
        assert street.solve(slot, *four) == []

    # The server is killed with three requests in hand. Its command names dogwood as absent, who is the last to ask.
    street.ask(9, *three)
    street.server.says("slot 9 is waiting for dogwood to ask")
    street.restart_server(*flags)
    street.server.says("slot 9 is waiting for dogwood to ask")
    street.ask(9, "dogwood")
    assert street.judge(9, *four) == []
    for slot in range(10, 18):
        assert street.solve(slot, *four) == []

    # Birch asks for slot 18 only after the others have their plans. Then cedar is killed.
    street.restart_server(*flags, *HASTY)
    assert "birch" in street.solve(18, "alder", "cedar", "dogwood")
    assert re.search("birch.* who did not ask in time", street.results[-1]["message"])
    assert "slot 18 has already opened or passed" in street.go_without_plan("birch", 18, "ask")
    street.members["cedar"].process.kill()
    assert "cedar" in street.solve(19, "alder", "birch", "dogwood")

    street.restart_server(*flags)
    cedar = street.members["cedar"].model
    cedar.advance(19, power=0)
    street.members["cedar"] = Program(street, "cedar", cedar, "--first", 20, "--inside", cedar.state)
    street.members["cedar"].await_connection()
    for slot in range(20, 24):
        assert street.solve(slot, *four) == []
    street.finish()

    assert [result["slot"] for result in street.results] == list(range(24))
    # The feeder binds, so the households' plans depend on each other.
    assert sum(price > 0.01 for price in street.prices) >= 12
    kept = (street.root / "server" / "run" / "results.jsonl").read_text().splitlines()
    assert [json.loads(line) for line in kept] == street.results

    keys = {path: path.read_bytes() for path in street.root.rglob("*.key")}
    street.agree("dogwood", "elm")
    street.results.clear()
    street.serve("--out", "run-of-five")
    start_households(street, "--first", 23)
    street.members |= {name: Command(street, name) for name in ("dogwood", "elm")}
    assert street.solve(23, *four, "elm") == []
    street.finish()
    assert len(keys) == 5 and keys == {path: path.read_bytes() for path in keys}
