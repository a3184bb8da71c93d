"""A deployment that keeps running: `serve --repeat` with `agent --repeat` and `connect`, over TLS."""

import json
import subprocess
import sys

import pytest

import pushpull_net
from pushpull_net.deploy.split import write_split
from pushpull_net.recording.run_reader import read_run
from tests.support.common import PUSHPULL
from tests.support.lan import IPV4, lan_of
from tests.support.network import processes
from tests.support.plants import assert_dispatched, plants
from tests.support.results import assert_mirrors_json

# An owner's program, which answers lines as `agent --repeat` does.
OWNER = """
import json, sys, pushpull_net
with pushpull_net.connect(sys.argv[1], server=sys.argv[2]) as me:
    for line in sys.stdin:
        me.update(**json.loads(line))
        result = me.solve()
        assert list(result.agents) == [me.name]
        print(json.dumps(result.to_dict()), flush=True)
"""


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    write_split(pushpull_net.load(plants()), folder := tmp_path_factory.mktemp("split"))
    return folder


@pytest.fixture
def hosts():
    """A namespace for each party where they can be made, and else loopback."""
    with processes() as start, lan_of(start, ["server", "a1", "a2", "a3"]) as lan:
        places = {"server": "server", "coal": "a1", "gas": "a2", "hydro": "a3"}

        def launch(party, *args, program=PUSHPULL):
            inside = lan.inside(places[party]) if lan else []
            return start(*args, program=[*inside, *program], stdin=subprocess.PIPE)

        launch.listen = f"{IPV4['server']}:7400" if lan else "127.0.0.1:0"
        yield launch


def solved(server, changes, **expected):
    """`changes` has each asking agent's update."""
    for agent, change in changes.items():
        agent.tell(json.dumps(change))
    for party in (*changes, server):
        assert_dispatched(party.answer(), **expected)


def test_updates_a_bad_line_a_leave_a_join_and_a_killed_server(hosts, split):
    def serve(listen, *flags):
        server = hosts("server", "serve", split / "server", "--repeat", "--json", "--listen", listen, *flags)
        return server, server.says(r"Listening on (\S+) with mutual TLS")[1]

    def agent(name):
        return hosts(name, "agent", split / name, "--server", address, "--repeat")

    server, address = serve(hosts.listen, "--absent", "hydro")
    coal, gas = agent("coal"), hosts("gas", split / "gas", address, program=[sys.executable, "-c", OWNER])
    solved(server, {coal: {}, gas: {}}, absent=["hydro"])

    hydro = agent("hydro")
    server.says("hydro has joined")
    solved(server, {coal: {"cost": 3}, gas: {"cost": 5}, hydro: {}}, coal=3, gas=5)

    for line, complaint in (
        ('{"cost": -1}', "not convex"),
        ('{"cost": NaN}', "cost"),
        ("cost=2", "not JSON"),
    ):
        coal.tell(line)
        refusal = coal.answer()
        assert refusal["status"] == "refused" and complaint in refusal["message"]
    solved(server, {coal: {}, gas: {}, hydro: {}}, coal=3, gas=5)

    coal.popen.stdin.close()
    coal.ends()
    solved(server, {gas: {}, hydro: {"cost": 1}}, absent=["coal"], gas=5, hydro=1)

    server.kill()
    server, _ = serve(address)
    solved(server, {gas: {"cost": 2}, hydro: {}}, absent=["coal"], hydro=1)

    coal = agent("coal")
    server.says("coal has joined")
    solved(server, {coal: {}, gas: {}, hydro: {}}, hydro=1)
    for party in (coal, gas, hydro):
        party.popen.stdin.close()
    assert [party.ends() for party in (coal, gas, hydro, server)] == [""] * 4


def test_an_operator_lists_and_cancels_faults_between_solves_and_the_folder_keeps_them(split, tmp_path):
    def fault(*words):
        return start("fault", "--server", address, "--admin", split / "admin", *words).ends()

    with processes() as start:
        flags = "--repeat", "--listen", "127.0.0.1:0", "--absent", "coal,hydro", "--out", tmp_path
        server = start("serve", split / "server", *flags)
        address = server.says(r"Listening on (\S+)")[1]
        with pushpull_net.connect(split / "gas", server=address, listen="127.0.0.1") as me:
            assert me.solve().status == "optimal"
            assert fault("leave agent=gas") == "from the next solve: leave agent=gas\n"
            assert fault("list").splitlines()[1].split() == ["1", "queued", "leave", "agent=gas"]
            assert "cancelled leave agent=gas" in fault("cancel", "id=1")
            assert me.solve().status == "optimal"
        server.ends()
    (record,) = read_run(tmp_path).faults
    assert (record.solve, record.spec, record.live, record.outcome) == (
        2,
        "leave agent=gas",
        True,
        "cancelled",
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_connect_refuses_a_bad_update_and_says_when_there_is_no_server(split):
    with processes() as start:
        flags = "--repeat", "--listen", "127.0.0.1:0", "--absent", "coal,hydro"
        server = start("serve", split / "server", *flags)
        address = server.says(r"Listening on (\S+) with mutual TLS, for 1 agent\.")[1]
        with pushpull_net.connect(split / "gas", server=address, listen="127.0.0.1") as me:
            with pytest.raises(pushpull_net.InputError, match="did you mean 'cost'"):
                me.update(fuel=2, costs=1)
            result = me.solve()
            assert_dispatched(result, absent=["coal", "hydro"])
            assert_mirrors_json(result)
        assert "optimal" in server.ends()
    with pytest.raises(ConnectionError, match="could not reach the server"):
        pushpull_net.connect(split / "gas", server=address, listen="127.0.0.1", join_wait=0.01)
