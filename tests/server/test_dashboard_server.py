"""The dashboard's server, as a browser's requests meet it."""

import json
from dataclasses import replace
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import pytest

from topology_server.common.blocks import Block
from topology_server.common.errors import InputError
from topology_server.config.faults import parse_fault
from topology_server.config.manifest import Fallback, Manifest, Settings
from topology_server.config.network import Network
from topology_server.config.traits import Traits
from topology_server.dashboard import Dashboard
from topology_server.dashboard.feed import MAX_LINES, Cursor, Feed
from topology_server.dashboard.server import MAX_WATCHERS
from topology_server.protocol.events import Lineup, LinkView, Notice, Sample, View

MANIFEST = Manifest("pair", ("a", "b"), (Block("x", None),), (Block("cap", None),))
SETTINGS = Settings(method="paper")
CUT = {"action": "inject", "spec": "cut links=a->b"}


class Recorder:
    """Controls that note what they are asked."""

    def __init__(self):
        self.views, self.calls = 0, []
        self.links = [LinkView(0, 1, "used", 0.5, 0.5, False), LinkView(1, 0, "idle", 0, 0, False)]

    def view(self):
        self.views += 1
        return View(3, 0.5, 9, 0, "running", ["up", "up"], self.links, [], None, None, None)

    def inject(self, spec):
        self.calls.append(str(parse_fault(spec, MANIFEST.agents)))
        return "done"

    def set_pace(self, rounds_per_second):
        self.calls.append(rounds_per_second)


def sample(round, agents=2):
    shared = np.arange(agents, dtype=float)[:, None]
    return Sample(round, 0.0, float("nan"), np.float64(1), 0.0, None, 0, 0, shared, -shared)


class Served:
    def __init__(self, dashboard, controls, link, session):
        self.dashboard, self.controls, self.session = dashboard, controls, session
        self.base, _, self.token = link.partition("/?token=")

    async def post(self, command, token=None, **headers):
        headers["Authorization"] = f"Bearer {self.token if token is None else token}"
        async with self.session.post(f"{self.base}/control", json=command, headers=headers) as response:
            return response.status, await response.text()

    async def watch(self, token="", **headers):
        socket = await self.session.ws_connect(f"{self.base}/feed?token={token}", headers=headers)
        assert await socket.receive_json() == {"operator": token == self.token}
        return socket


@pytest.fixture
async def served():
    controls = Recorder()
    dashboard = Dashboard(MANIFEST, SETTINGS, controls)
    link = await dashboard.start("127.0.0.1", 0)
    async with aiohttp.ClientSession() as session:
        yield Served(dashboard, controls, link, session)
    await dashboard.close()


@pytest.mark.parametrize("token", ["", "0" * 32, "é"])
async def test_controls_need_the_token(served, token):
    assert (await served.post(CUT, token))[0] == 403
    assert served.controls.calls == []
    assert await served.post(CUT) == (200, "done")
    assert served.controls.calls == ["cut links=a->b"]


@pytest.mark.parametrize("origin", ["http://elsewhere.test", "http://127.0.0.1:1", "null"])
async def test_other_origins_are_refused_even_with_the_token(served, origin):
    assert (await served.post(CUT, Origin=origin))[0] == 403
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await served.watch(served.token, Origin=origin)
    assert served.controls.calls == []
    assert (await served.post(CUT, Origin=served.base))[0] == 200


async def test_watching_under_a_host_name_needs_the_token(served):
    headers = {"Host": "lab.test", "Origin": "http://lab.test"}
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await served.watch(**headers)
    await served.watch(served.token, **headers)


async def test_watchers_without_the_token_cannot_crowd_out_the_operator(served):
    sockets = [await served.watch() for _ in range(MAX_WATCHERS)]
    with pytest.raises(aiohttp.WSServerHandshakeError, match="503"):
        await served.watch()
    sockets.append(await served.watch(served.token))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ({"action": "inject", "spec": "cut links=a->c"}, "there is no agent 'c'"),
        ({"action": "pace", "rounds_per_second": 0}, "rounds_per_second"),
        ({"action": "toggle", "spec": "cut", "link": [0, 2]}, "toggle needs a link"),
        ({"action": "toggle", "spec": "cot", "link": [0, 1]}, "did you mean 'cut'"),
        ({"action": "check", "spec": "leave agent=c"}, "there is no agent 'c'"),
        ({"action": "cancel"}, "cancel needs the id"),
        ({"action": "dance"}, "dance"),
    ],
)
async def test_a_bad_command_is_answered_with_its_cause(served, command, cause):
    status, text = await served.post(command)
    assert (status, served.controls.calls) == (400, [])
    assert cause in text


async def test_a_browser_that_does_not_ask_costs_nothing_and_still_sees_the_ending(served):
    socket = await served.watch()
    for round in range(50):
        served.dashboard.observe(sample(round))
    assert served.controls.views == 0
    served.dashboard.finish({"status": "optimal", "agents": {"a": {"variables": {"secret": 1}}}})
    await served.dashboard.close()
    frame = await socket.receive_str()
    assert json.loads(frame)["result"]["status"] == "optimal"
    assert "secret" not in frame


async def test_a_port_in_use_is_named(served):
    port = urlsplit(served.base).port
    with pytest.raises(InputError, match=f"the dashboard cannot listen .* port {port} is already in use"):
        await Dashboard(MANIFEST, SETTINGS, Recorder()).start("127.0.0.1", port)


async def test_the_link_for_every_interface_is_one_that_opens():
    dashboard = Dashboard(MANIFEST, SETTINGS, Recorder())
    link = await dashboard.start("0.0.0.0", 0)
    try:
        assert link.startswith("http://127.0.0.1:")
        async with aiohttp.request("GET", link) as response:
            assert "<title>pushpull" in await response.text()
    finally:
        await dashboard.close()


def test_frames_carry_only_what_is_new():
    feed, cursor = Feed(MANIFEST, SETTINGS, Recorder()), Cursor()
    feed.observe(sample(1))
    feed.observe(Notice(1, 0.0, "fault", "cut"))
    first = json.loads(feed.frame(cursor))
    assert first["run"]["entries"] == ["x", "multiplier of cap"]
    assert first["network"]["links"] == [[0, "used", 0.5, 0.5, False]]
    assert first["figures"] == [[1, None, 1, 0, None]]
    assert [notice["text"] for notice in first["notices"]] == ["cut"]

    feed.observe(sample(2))
    second = json.loads(feed.frame(cursor))
    assert (second["from"], second["estimates"], second["notices"]) == (1, [[0, 1]], [])
    assert {"run", "fault_list", "endings"} == first.keys() - second.keys()
    cursor.entry = 1
    third = json.loads(feed.frame(cursor))
    assert (third["from"], third["estimates"]) == (0, [[0, -1], [0, -1]])


def test_only_a_browser_with_the_token_gets_the_notes():
    feed = Feed(MANIFEST, SETTINGS, Recorder())
    feed.finish({"status": "optimal", "notes": ["'log(secret)' is defined only where its argument is >= 0"]})
    assert "secret" in feed.frame(Cursor(has_token=True))
    assert "secret" not in feed.frame(Cursor())


def test_a_method_that_takes_over_brings_its_own_allowance():
    fallback = Fallback("second", Traits(allowance=3))
    first = Settings(method="first", traits=Traits(allowance=2), fallback=fallback)
    feed = Feed(MANIFEST, first, Recorder())
    assert json.loads(feed.frame(Cursor()))["run"]["allowance"] == 2
    feed.observe(Lineup(1, 40, "second", (), None, MANIFEST, first.fallen_back("it stalled")))
    feed.refresh()
    assert json.loads(feed.frame(Cursor()))["run"]["allowance"] == 3


def test_a_servers_method_and_coupling_network_show_only_once_they_are_settled():
    def shown():
        feed.refresh()
        run = json.loads(feed.frame(Cursor()))["run"]
        return run["method"], run["method_reason"], run["allowance"], len(run["links"])

    manifest = replace(MANIFEST, network=Network("coupling"))
    feed = Feed(manifest, Settings(method="first", method_reason="a guess"), Recorder(), is_served=True)
    assert shown() == ("auto", "", None, 0)
    in_force = Settings(method="second", method_reason="it is cheap", traits=Traits(allowance=3))
    feed.observe(Lineup(1, 0, "second", (), None, manifest, in_force))
    assert shown() == ("second", "it is cheap", 3, 2)
    feed.observe(Lineup(2, 0, "second", (), None))
    assert shown() == ("auto", "", None, 0)


def test_each_solve_starts_a_new_history_and_new_links_are_introduced():
    controls, cursor = Recorder(), Cursor()
    feed = Feed(MANIFEST, SETTINGS, controls)
    feed.observe(sample(7))
    feed.finish({"status": "optimal", "solve": 1})
    first = json.loads(feed.frame(cursor))
    assert (first["result"]["status"], first["finished"]) == ("optimal", False)

    feed.observe(Lineup(2, 0, "paper", (), None, MANIFEST, SETTINGS))
    feed.observe(sample(9))
    feed.refresh()
    second = json.loads(feed.frame(cursor))
    assert (second["result"], second["from"], [row[0] for row in second["figures"]]) == (None, 0, [9])
    assert "run" not in second

    controls.links.pop()
    feed.refresh()
    assert json.loads(feed.frame(cursor))["run"]["links"] == [[0, 1]]


def test_the_history_is_bounded_and_still_spans_the_run_and_the_agents():
    crowd = Manifest("crowd", tuple(f"g{i}" for i in range(171)), MANIFEST.shared, MANIFEST.coupled)
    feed = Feed(crowd, SETTINGS, Recorder())
    for round in range(5000):
        feed.observe(sample(round, agents=171))
    frame = json.loads(feed.frame(Cursor()))
    rounds = [figures[0] for figures in frame["figures"]]
    assert len(rounds) < 700
    assert (rounds[:5], rounds[-1]) == ([0, 1, 2, 3, 4], 4999)
    assert np.diff(rounds).max() < 100
    assert frame["estimates"][-1][MAX_LINES:] == [0, 170]
