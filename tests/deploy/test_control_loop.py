"""A control loop on real sockets: slots, `--ask-wait`, `--drop-infeasible`, and a server that is restarted.

Where `--ask-wait` is short, one agent asks alone, so that no honest agent can be late on a busy machine.
"""

import contextlib
import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import pushpull_net
from pushpull_net.deploy.split import write_split
from tests.support.interrupts import interrupt
from tests.support.network import PATIENCE, processes
from tests.support.plants import assert_dispatched, plants
from tests.support.results import assert_mirrors_json

LOOPBACK = "127.0.0.1"


def plants_with_floors():
    """A plant whose `least` is over 20 cannot meet its own constraints."""
    scenario = plants()
    for agent in scenario["agents"].values():
        agent["data"] = {**agent["data"], "least": 0.0}
        agent["subject_to"] = ["p >= least"]
    return scenario


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    write_split(pushpull_net.load(plants_with_floors()), folder := tmp_path_factory.mktemp("split"))
    return folder


class Loop:
    """A server process, and owners that are threads of this one."""

    def __init__(self, split, start, stack):
        self._split = split
        self._start = start
        self._stack = stack
        self._threads = ThreadPoolExecutor(4)
        self.address = f"{LOOPBACK}:0"

    def serve(self, *flags):
        flags = "--repeat", "--json", "--listen", self.address, *flags
        self.server = self._start("serve", self._split / "server", *flags)
        self.address = self.server.says(r"Listening on (\S+)")[1]

    def connect(self, name, **options):
        owner = pushpull_net.connect(self._split / name, self.address, listen=LOOPBACK, **options)
        return self._stack.enter_context(owner)

    def agent(self, name, *flags):
        flags = "--repeat", "--server", self.address, "--listen", LOOPBACK, *flags
        return self._start("agent", self._split / name, *flags, stdin=subprocess.PIPE)

    def fault(self, spec):
        return self._start("fault", "--server", self.address, "--admin", self._split / "admin", spec).ends()

    def ask(self, owner, slot=None, **data):
        owner.update(**data)
        return self._threads.submit(owner.solve, slot=slot)

    def solve(self, *owners, slot=None):
        return [asked.result(PATIENCE) for asked in [self.ask(owner, slot) for owner in owners]]


@pytest.fixture
def loop(split):
    with processes() as start, contextlib.ExitStack() as stack:
        yield Loop(split, start, stack)


def assert_all(results, slot, **expected):
    for result in results:
        assert_dispatched(result, **expected)
        assert (result["slot"] if isinstance(result, dict) else result.slot) == slot


def test_a_solve_joins_one_slot_and_an_agent_that_skips_it_waits_for_its_own(loop):
    loop.serve("--allow-absent")
    coal = loop.agent("coal")
    gas = loop.connect("gas")
    hydro = loop.connect("hydro")
    coal.tell('{"@slot": 8, "cost": 3}')
    loop.server.says("slot 8 is waiting for gas, hydro to ask")
    with pytest.raises(pushpull_net.InputError, match="has no slot"):
        gas.solve()

    seventh = loop.solve(gas, hydro, slot=7)
    assert_all([*seventh, loop.server.answer()], 7, absent=["coal"])
    assert seventh[0].message.startswith("Without coal, who skipped this slot.")
    assert_mirrors_json(seventh[0])

    gas.update(cost=5)
    for passed in (7, -1):
        with pytest.raises(pushpull_net.InputError, match=f"slot {passed} has already opened or passed"):
            gas.solve(slot=passed)
    eighth = [*loop.solve(gas, hydro, slot=8), coal.answer(), loop.server.answer()]
    assert_all(eighth, 8, coal=3, gas=5)  # The refused request's data was kept.
    assert [seventh[0].solve, eighth[0].solve, eighth[2]["solve"]] == [1, 2, 2]

    coal.tell('{"@slot": 8, "cost": 6}')
    refusal = coal.answer()
    assert (refusal["status"], refusal["slot"]) == ("refused", 8) and "after 8" in refusal["message"]
    for bad in ("8.5", "true", '"9"', "1e30"):
        coal.tell(f'{{"@slot": {bad}, "cost": 99}}')
        assert "@slot" in coal.answer()["message"]
    coal.tell('{"@slot": 9}')
    assert_all([*loop.solve(gas, hydro, slot=9), coal.answer()], 9, coal=6, gas=5)


def test_a_standing_request_without_a_slot_is_refused_when_one_with_a_slot_comes(loop):
    loop.serve("--absent", "hydro")
    coal = loop.connect("coal")
    slotless = loop.ask(coal)
    loop.server.says("waiting for gas to connect")  # The solve has opened, and its slot is not fixed yet.
    gas = loop.connect("gas")
    slotted = loop.ask(gas, slot=1)
    with pytest.raises(pushpull_net.InputError, match="has no slot"):
        slotless.result(PATIENCE)
    assert_all([coal.solve(slot=1), slotted.result(PATIENCE)], 1, absent=["hydro"])


def test_without_allow_absent_a_skipped_slot_ends_agent_lost_and_the_next_is_solved(loop):
    loop.serve("--absent", "hydro")
    coal = loop.connect("coal")
    gas = loop.connect("gas")
    second = loop.ask(coal, slot=2)
    first = gas.solve(slot=1)
    assert (first.status, first.reason, first.slot) == ("agent_lost", "skipped", 1)
    assert "coal skipped slot 1" in first.message
    assert_all([gas.solve(slot=2), second.result(PATIENCE)], 2, absent=["hydro"])


def test_a_silent_agent_is_named_and_bounded_by_the_ask_wait(loop):
    loop.serve("--absent", "hydro", "--ask-wait", 0.1)
    coal = loop.connect("coal")
    loop.connect("gas")
    result = coal.solve()
    assert (result.status, result.reason) == ("agent_lost", "late")
    assert "gas did not ask for this solve within 0.1 s" in result.message


def test_with_allow_absent_a_late_agent_misses_one_slot_and_takes_part_in_the_next(loop):
    loop.serve("--absent", "hydro", "--ask-wait", 0.1, "--allow-absent")
    coal = loop.connect("coal")
    gas = loop.connect("gas")
    first = coal.solve(slot=1)
    assert_all([first], 1, absent=["gas", "hydro"])
    assert first.message.startswith("Without hydro, who had left, and gas, who did not ask in time.")
    loop.server.says("slot 1 is without gas, who did not ask in time")
    with pytest.raises(pushpull_net.InputError, match="slot 1 has already"):
        gas.solve(slot=1)
    assert_all([gas.solve(slot=2)], 2, absent=["coal", "hydro"])


def test_a_leave_frees_the_others_of_an_agent_that_never_asks(loop):
    loop.serve("--absent", "hydro")
    coal = loop.connect("coal")
    loop.connect("gas")
    asked = loop.ask(coal)
    loop.server.says("waiting for gas to ask")
    loop.fault("leave agent=gas")
    assert_dispatched(asked.result(PATIENCE), absent=["gas", "hydro"])
    assert_dispatched(coal.solve(), absent=["gas", "hydro"])


@pytest.mark.skipif(os.name == "nt", reason="there is no SIGSTOP")
def test_an_agent_that_is_frozen_between_solves_is_lost(loop):
    loop.serve("--absent", "hydro", "--agent-wait", 2)
    coal = loop.connect("coal")
    gas = loop.agent("gas")
    gas.tell("{}")
    assert_dispatched(coal.solve(), absent=["hydro"])
    gas.popen.send_signal(signal.SIGSTOP)
    result = coal.solve()
    assert (result.status, result.reason) == ("agent_lost", "no_answer") and "Lost gas" in result.message


def test_after_an_outage_no_slot_is_solved_with_another_and_passed_slots_stay_passed(loop):
    flags = "--absent", "hydro", "--allow-absent"
    loop.serve(*flags)
    coal = loop.connect("coal", server_wait=0.1)
    gas = loop.connect("gas")
    assert_all(loop.solve(coal, gas, slot=1), 1, absent=["hydro"])
    loop.server.kill()
    missed = loop.ask(coal, slot=2, cost=2).result(PATIENCE)
    assert (missed.status, missed.slot) == ("disconnected", 2)

    loop.serve(*flags)
    with pytest.raises(pushpull_net.InputError, match="slot 1 has already"):
        gas.solve(slot=1)
    second = loop.ask(gas, slot=2)
    loop.server.says("slot 2 is waiting for coal to ask")
    third = loop.ask(coal, slot=3, cost=3)
    assert_all([second.result(PATIENCE)], 2, absent=["coal", "hydro"])
    both = [gas.solve(slot=3), third.result(PATIENCE)]
    assert_all(both, 3, absent=["hydro"], coal=3)
    assert [result.solve for result in (second.result(), *both)] == [2, 3, 3]


@pytest.mark.skipif(os.name == "nt", reason="there is no SIGSTOP")
def test_a_restarted_server_learns_from_the_others_that_an_absent_agent_had_joined(loop):
    flags = "--absent", "gas,hydro"
    loop.serve(*flags)
    coal = loop.connect("coal")
    gas = loop.agent("gas")
    loop.server.says("gas has joined")
    gas.tell("{}")
    assert_dispatched(coal.solve(), absent=["hydro"])
    assert_dispatched(gas.answer(), absent=["hydro"])

    gas.popen.send_signal(signal.SIGSTOP)  # It will dial late.
    loop.server.kill()
    loop.serve(*flags)
    loop.server.says("gas has joined")  # It hears that from coal, which has not asked.
    asked = loop.ask(coal)
    loop.server.says("waiting for gas to connect")
    gas.popen.send_signal(signal.SIGCONT)
    gas.tell("{}")
    assert_dispatched(asked.result(PATIENCE), absent=["hydro"])
    assert_dispatched(gas.answer(), absent=["hydro"])


def test_an_agent_that_crashes_in_a_slot_comes_back_into_that_slot(loop):
    loop.serve("--absent", "hydro", "--fault", "crash agent=gas from_round=4 restart_after_s=0")
    coal = loop.connect("coal")
    gas = loop.agent("gas")
    gas.tell(json.dumps({"@slot": 5, "cost": 3}))
    assert_all([coal.solve(slot=5), gas.answer()], 5, absent=["hydro"], gas=3)
    loop.server.says("gas is back")


def test_after_ctrl_c_a_standing_request_takes_the_next_slot(loop):
    loop.serve("--absent", "hydro", "--allow-absent")
    coal = loop.connect("coal")
    gas = loop.connect("gas")
    interrupt(coal, after=lambda: loop.server.says("slot 1 is waiting for gas"), slot=1)
    second = loop.ask(coal, slot=2, cost=5)
    loop.server.says("slot 2 is waiting for gas")
    assert_all([gas.solve(slot=1)], 1, absent=["coal", "hydro"])
    assert_all([gas.solve(slot=2), second.result(PATIENCE)], 2, absent=["hydro"], coal=5)


def test_a_slot_that_was_solved_after_ctrl_c_still_gives_its_answer_once(loop):
    loop.serve("--absent", "hydro")
    coal = loop.connect("coal")
    gas = loop.connect("gas")
    interrupt(coal, slot=1)
    assert_all([gas.solve(slot=1), loop.server.answer(), coal.solve(slot=1)], 1, absent=["hydro"])
    with pytest.raises(pushpull_net.InputError, match="slot 1 has already"):
        coal.solve(slot=1)


def test_data_that_is_set_after_a_second_ctrl_c_is_not_solved_for_the_slot_before(loop):
    loop.serve("--absent", "hydro", "--allow-absent", "--fault", "cut from_round=4")
    coal = loop.connect("coal")
    gas = loop.agent("gas")
    gas.tell('{"@slot": 1}')
    interrupt(coal, after=lambda: loop.server.says("fault: cut"), slot=1)
    interrupt(coal, slot=2)  # This waits for the solve of slot 1 to end.
    coal.update(cost=3)
    loop.fault("heal")
    assert_all([gas.answer()], 1, absent=["hydro"])
    gas.tell('{"@slot": 2}')
    loop.server.says("slot 2 is waiting for coal to ask")
    third = loop.ask(coal, slot=3)
    assert_all([gas.answer()], 2, absent=["coal", "hydro"])
    gas.tell('{"@slot": 3}')
    assert_all([gas.answer(), third.result(PATIENCE)], 3, absent=["hydro"], coal=3)


@pytest.mark.parametrize("method", ["auto", "fixed"])
def test_drop_infeasible_gives_the_rest_a_plan_and_the_dropped_agent_the_cause(loop, method):
    loop.serve("--drop-infeasible", "--method", method)
    coal, gas, hydro = map(loop.connect, ("coal", "gas", "hydro"))
    coal.update(least=21)
    dropped, *rest = loop.solve(coal, gas, hydro, slot=1)
    assert_all([*rest, loop.server.answer()], 1, absent=["coal"])
    assert rest[0].message.startswith("Without coal, whose own constraints cannot hold.")
    assert (dropped.status, dropped.reason, dropped.slot) == ("infeasible", "own_constraints", 1)
    assert dropped.absent == ["coal"] and "subject_to[0]" in dropped.message

    coal.update(least=0)
    assert_all(loop.solve(coal, gas, hydro, slot=2), 2)


def test_drop_infeasible_on_one_machine_drops_nobody_for_a_coupled_row():
    with pushpull_net.start(plants_with_floors(), engine="sim", drop_infeasible=True) as fleet:
        fleet.update(agents={"gas": {"least": 21}})
        assert_dispatched(fleet.solve(), absent=["gas"])
        fleet.update(agents={"gas": {"least": 8}})  # It can do that, but the demand is less.
        result = fleet.solve()
        assert (result.status, result.reason, result.absent) == ("infeasible", "joint_constraints", [])
        fleet.update(data={"least": 21})
        result = fleet.solve()
        assert (result.status, result.reason) == ("infeasible", "own_constraints")
        fleet.update(data={"least": 0})
        assert_dispatched(fleet.solve())


def test_without_drop_infeasible_one_agents_own_constraints_end_the_solve():
    scenario = plants_with_floors()
    scenario["agents"]["gas"]["data"]["least"] = 21
    result = pushpull_net.solve(scenario, engine="sim")
    assert (result.status, result.reason, result.absent) == ("infeasible", "own_constraints", [])
