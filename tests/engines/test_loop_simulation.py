"""A sample of the fault simulation's control loops, and bugs that are planted to show that its checks can fail."""

import math
from collections import Counter

import pytest

from benchmarks.chaos.loop.trial import LoopTrial
from benchmarks.chaos.trial import Failure, FalseEnding
from pushpull_net.agent.participant import Participant
from pushpull_net.engines.host import HostedAgent
from topology_server.coordination.members.attendance import Attendance
from topology_server.coordination.members.waiting import Wait

MOST_SEEDS = 100
KINDS = {
    *(
        "optimal",
        "own_constraints",
        "dropped",
        "late",
        "skipped",
        "refused as passed",
        "refused with no slot",
    ),
    *(
        "absent as left",
        "absent as late",
        "absent as skipped",
        "absent as no_answer",
        "changed request",
        "gave up",
    ),
    *("agent kill", "agent freeze", "broken connection", "server kill", "server kill in an ending"),
    *("auto", "newton", "fixed"),
}


def test_the_first_loops_pass_and_meet_every_kind():
    seen = Counter()
    for seed in range(MOST_SEEDS):
        seen += LoopTrial(seed).run().seen
        if seen.keys() >= KINDS:
            break
    assert KINDS - seen.keys() == set()


def test_a_seed_replays_exactly():
    first, again = [], []
    for log in (first, again):
        LoopTrial(0, say=log.append).run()
    assert first == again != []


def ignore_slots(monkeypatch):
    accept = Participant._accept
    monkeypatch.setattr(Attendance, "_has_asked_for_slot", lambda self, agent: agent in self._requests)
    monkeypatch.setattr(
        Participant, "_accept", lambda self, solve, _, absent: accept(self, solve, self._slot, absent)
    )


def keep_old_data(monkeypatch):
    update = HostedAgent.update
    monkeypatch.setattr(
        HostedAgent, "update", lambda self, data: update(self, data | {"c": self.part.data["c"]})
    )


def wait_for_ever(monkeypatch):
    monkeypatch.setattr(Wait, "deadline", lambda *_: math.inf)


def wait_for_nobody(monkeypatch):
    deadline = Wait.deadline
    monkeypatch.setattr(Wait, "deadline", lambda self, wait: deadline(self, wait and 0.0))


def drop_everybody(monkeypatch):
    monkeypatch.setattr(Participant, "_own_infeasibility", lambda *_: "It cannot hold.")


@pytest.mark.parametrize(
    ("plant", "error", "words"),
    [
        (ignore_slots, Failure, "has not asked for|mixes"),
        (keep_old_data, FalseEnding, "off by"),
        (wait_for_ever, Failure, "nothing has come of"),
        (wait_for_nobody, Failure, "for no cause"),
        (drop_everybody, FalseEnding, "dropped for no cause"),
    ],
)
def test_a_planted_bug_is_caught(monkeypatch, plant, error, words):
    plant(monkeypatch)
    with pytest.raises(error, match=words):
        for seed in range(MOST_SEEDS):
            LoopTrial(seed, "newton").run()
