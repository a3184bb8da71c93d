"""What may befall one agent of a deployment that keeps running: Ctrl-C, a full disk, and a second copy."""

import os
import signal
import subprocess

import pytest

import pushpull_net
from pushpull_net.api.connection import Connection
from pushpull_net.deploy.agent_folder import read_agent_part
from pushpull_net.deploy.split import write_split
from pushpull_net.engines import host
from tests.support.common import PUSHPULL
from tests.support.interrupts import interrupt, solve_while
from tests.support.network import processes
from tests.support.plants import DEMAND, assert_dispatched, plants
from topology_server.transport.addresses import parse_address

LOOPBACK = "127.0.0.1"


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    write_split(pushpull_net.load(plants()), folder := tmp_path_factory.mktemp("split"))
    return folder


class Deployment:
    def __init__(self, start, split, *flags):
        self._start, self._split = start, split
        self.server = start("serve", split / "server", "--repeat", "--listen", f"{LOOPBACK}:0", *flags)
        self.address = self.server.says(r"Listening on (\S+)")[1]

    def agent(self, name, *flags, program=PUSHPULL):
        places = "--server", self.address, "--listen", LOOPBACK
        return self._start(
            "agent", self._split / name, "--repeat", *places, *flags, program=program, stdin=subprocess.PIPE
        )

    def connect(self, name, **options):
        return pushpull_net.connect(self._split / name, self.address, listen=LOOPBACK, **options)


def test_after_ctrl_c_the_next_solve_is_for_the_latest_data(split):
    absent = ["hydro"]
    with processes() as start:
        lan = Deployment(start, split, "--absent", "hydro", "--pace", 100)
        gas = lan.agent("gas")
        with lan.connect("coal") as coal:
            # Gas has not asked, so the standing request takes the update, and one solve serves both.
            interrupt(coal)
            coal.update(cost=3)
            assert_dispatched(solve_while(coal, lambda: gas.tell("{}")), absent=absent, coal=3)
            assert_dispatched(gas.answer(), absent=absent, coal=3)
            lan.server.says("agents are here")

            # This solve is under way, so gas gets its plan, and coal's is that of the next.
            gas.tell('{"cost": 5}\n{}')
            interrupt(coal, after=lambda: lan.server.says("agents are here"))
            coal.update(cost=8)
            assert_dispatched(coal.solve(), absent=absent, coal=8, gas=5)
            assert_dispatched(gas.answer(), absent=absent, coal=3, gas=5)
            assert_dispatched(gas.answer(), absent=absent, coal=8, gas=5)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is always full")
def test_an_agent_goes_on_when_its_log_is_on_a_full_disk(split):
    with processes() as start:
        lan = Deployment(start, split, "--absent", "gas,hydro")
        coal = lan.agent("coal", program=["sh", "-c", 'exec "$@" 2>/dev/full', "sh", *PUSHPULL])
        coal.tell("cost=2\n{}")
        assert coal.answer()["status"] == "refused"
        assert_dispatched(coal.answer(), absent=["gas", "hydro"])
        coal.popen.stdin.close()
        assert coal.ends() == ""


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="a process cannot be frozen")
def test_a_frozen_copy_that_was_replaced_leaves_the_live_copys_files_alone(split, tmp_path):
    absent = ["gas", "hydro"]
    with processes() as start:
        lan = Deployment(start, split, "--absent", "gas,hydro")
        frozen = lan.agent("coal", "--checkpoint", tmp_path)
        frozen.tell('{"cost": 2}')
        assert_dispatched(frozen.answer(), absent=absent, coal=2)
        frozen.popen.send_signal(signal.SIGSTOP)

        live = lan.agent("coal", "--checkpoint", tmp_path)
        live.tell('{"fuel": 3}')
        assert_dispatched(live.answer(), absent=absent, coal=2, fuel=3)

        frozen.tell('{"cost": 9}\n{}')
        frozen.popen.send_signal(signal.SIGCONT)
        assert "another copy of this agent has taken its place" in frozen.answer()["message"]
        frozen.says("this is a second copy")
        frozen.ends(2)

        live.kill()
        with lan.connect("coal", checkpoint=tmp_path) as restarted:
            assert_dispatched(restarted.solve(), absent=absent, coal=2, fuel=3)


def test_the_copy_that_was_admitted_last_owns_the_checkpoint_and_the_updates(tmp_path):
    alone = plants()
    alone["agents"] = {"coal": alone["agents"]["coal"]}
    write_split(pushpull_net.load(alone), split := tmp_path / "split")
    kept = tmp_path / "kept"

    def copy(lan):
        return lan.connect("coal", checkpoint=kept)

    def files():
        return {path.name: path.read_bytes() for path in kept.iterdir()}

    # With a server for each, the older copy can still finish a solve, as one that wakes in its last round does.
    with processes() as start:
        first, second, third = (Deployment(start, split) for _ in range(3))
        with copy(first) as older:
            older.update(cost=2)
            party, part = read_agent_part(split / "coal")
            newer = host.HostedAgent(
                part,
                party.credentials(split / "coal"),
                parse_address(second.address, 0),
                repeat=True,
                listen=parse_address(LOOPBACK, 0),
                checkpoint=kept,
            )
            older.update(cost=5)  # after the newer copy has read the file
            with Connection(newer) as live:
                assert live.solve().objective == pytest.approx(2 * DEMAND**2, rel=1e-4)
                before = files()
                assert older.solve().objective == pytest.approx(5 * DEMAND**2, rel=1e-4)
                assert files() == before and "coal.checkpoint" in before
        with copy(third) as restarted:
            assert restarted.solve().objective == pytest.approx(2 * DEMAND**2, rel=1e-4)
