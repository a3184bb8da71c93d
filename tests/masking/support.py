"""Deployments on loopback sockets within this process, and a record of all that crosses their links."""

import contextlib
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest

import pushpull_net
from pushpull_net.deploy.listed import listed_party
from pushpull_net.deploy.server_folder import read_manifest
from pushpull_net.deploy.split import write_split
from pushpull_net.engines.settler import Settler
from pushpull_net.engines.threads import LoopThread
from pushpull_net.model.agreement import load_agreement
from pushpull_net.model.footprints import without_parts
from tests.owners.support import AGREEMENT, LOOPBACK, Owners
from tests.support.network import PATIENCE, credentials_of
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Repeating
from topology_server.protocol.codec import Message
from topology_server.protocol.handshake import Call, Join
from topology_server.protocol.rounds import Done, Request, Share
from topology_server.server import Server
from topology_server.transport.credentials import SERVER
from topology_server.transport.wire import Channel, frame

_WORD = 8


class Frame(NamedTuple):
    """Each end is SERVER, or an agent's number in the scenario."""

    sender: int | str
    receiver: int | str
    message: Message
    content: bytes


class Record(list):
    """Frames, in the order in which they were sent."""

    def add(self, sender, receiver, message):
        self.append(Frame(sender, receiver, message, frame(message)))

    def of_type(self, kind):
        return [one for one in self if isinstance(one.message, kind)]

    def content(self):
        return b"".join(one.content for one in self)

    def requests(self, kind):
        """Each request for a phase of this kind, with the frame that brought it to the server."""
        reports = self.of_type(Request | Done)
        return [(one, phase) for one in reports for phase in one.message.next if phase.kind == kind]

    def partial_sums(self):
        """The frames with a share of a reduce. An agent's requests say which of its phases are reduces."""
        kinds = defaultdict(list)
        found = []
        for one in self.of_type(Request | Done | Share):
            message = one.message
            asked = kinds[one.sender, message.epoch]
            if not isinstance(message, Share):
                asked += [phase.kind for phase in message.next]
            elif message.payload and asked[message.phase : message.phase + 1] == ["reduce"]:
                found.append(one)
        return found

    def codes(self):
        """The thermometer codes that the server was sent."""
        return [phase.mask_terms.codes for _, phase in self.requests("masked-min")]

    def signed_keys(self):
        """Each agent's latest masking key."""
        return {one.sender: phase.mask_terms.key for one, phase in self.requests("keys")}


def numbers_of(share):
    """The bytes after a partial sum's count of agents. The counts and keys before that are far below 1 as floats."""
    words = np.frombuffer(share.payload, "<f8", len(share.payload) // _WORD)
    count_of_agents = next(place for place, word in enumerate(words) if word >= 1)
    return share.payload[(count_of_agents + 1) * _WORD :]


def looks_uniform(content):
    """Pearson's test of the bytes' counts. Uniform bytes give 255 ± 23, and reach 450 once in 10^12 tries."""
    counts = np.bincount(np.frombuffer(content, np.uint8), minlength=256)
    expected = len(content) / 256
    assert expected >= 5, "there are too few bytes to tell"
    return ((counts - expected) ** 2 / expected).sum() < 450


def assert_masked(record):
    assert looks_uniform(b"".join(numbers_of(one.message) for one in record.partial_sums()))
    assert looks_uniform(b"".join(record.codes()))


def assert_dispatched(dispatch, results):
    """`results` has each plant's own, by its name."""
    for name, output in zip(dispatch.names, dispatch.output, strict=True):
        result = results[name]
        assert result.status == "optimal", result.message
        assert result.objective == pytest.approx(dispatch.optimum, rel=1e-5)
        assert result.agents[name].variables["p"] == pytest.approx(output, abs=0.05)


def answer_of(results):
    """All that the owners are told of the optimum."""
    return {
        name: {"status": one.status, "objective": one.objective, **one.to_dict()["agents"][name]}
        for name, one in results.items()
    }


class Agreed:
    """The folders of a scenario's owners, each with its own key and a copy of the agreement."""

    def __init__(self, root, scenario):
        self.names = list(scenario["agents"])
        self.root = root
        self._owners = Owners(None, root, scenario)

    def server(self, insecure):
        agreement = load_agreement(self.root / "server" / AGREEMENT)
        credentials = listed_party(agreement, SERVER, self.root / "server" / "key", insecure)
        return without_parts(agreement.manifest), credentials

    def connect(self, name, address, **options):
        self._owners.address = address
        return self._owners.connect(name, **options)


class Split:
    """The folders of a scenario's split."""

    def __init__(self, root, scenario):
        self.names = list(scenario["agents"])
        self.root = root
        write_split(pushpull_net.load(scenario), root)

    def server(self, insecure):
        return read_manifest(self.root / "server"), credentials_of(self.root, "server", insecure)

    def connect(self, name, address, **options):
        return pushpull_net.connect(self.root / name, address, listen=LOOPBACK, **options)


class Deployment(contextlib.ExitStack):
    """In its `with` block a server runs as under `serve --repeat`, and `record` gets each frame before any TLS.

    `site` is an `Agreed` or a `Split`. `rewrite` makes a dishonest server. It is given each receiver and message of the
    server's, and returns what is sent in its place, or None for nothing.
    """

    def __init__(self, site, insecure=False, absent=(), **flags):
        super().__init__()
        self.record = Record()
        self.rewrite = lambda receiver, message: message
        self.agents = {}
        self._site = site
        self._insecure = insecure
        self._absent = absent
        self._flags = flags
        self._ends = {}  # Each socket's sender and receiver are kept by its two addresses.
        self._thread = LoopThread()
        self._pool = ThreadPoolExecutor(len(site.names))

    def __enter__(self):
        self._tap(self.enter_context(pytest.MonkeyPatch.context()))
        self.callback(self._pool.shutdown)
        self._thread.start()
        self.callback(self._thread.stop)
        self._thread.call(self._serve(port=0))
        self.callback(self._stop_server)
        return self

    def connect(self, name, **options):
        connection = self._site.connect(name, str(self._address), insecure=self._insecure, **options)
        self.agents[name] = self.enter_context(connection)

    def gather(self, **options):
        """Connects all that are neither absent nor connected."""
        for name in self._site.names:
            if name not in self._absent and name not in self.agents:
                self.connect(name, **options)
        return self

    def leave(self, name):
        self.agents.pop(name).close()

    def ask(self):
        """Every agent asks for a solve. The function that is returned waits for their results, by name."""
        futures = {name: self._pool.submit(me.solve) for name, me in self.agents.items()}
        return lambda: {name: future.result(PATIENCE) for name, future in futures.items()}

    def solve(self):
        return self.ask()()

    def new_record(self):
        """Returns the record so far, and starts another."""
        record = self.record
        self.record = Record()
        return record

    def restart_server(self):
        """The server goes without a word, as in a crash. An honest one takes its port, and has a new record."""
        self._stop_server()
        record = self.new_record()
        self.rewrite = lambda receiver, message: message
        self._thread.call(self._serve(self._address.port))
        return record

    async def _serve(self, port):
        manifest, credentials = self._site.server(self._insecure)
        settler = Settler(manifest, self._flags, is_of_split=isinstance(self._site, Split))
        absent = [manifest.agents.index(name) for name in self._absent]
        coordinator = Coordinator(*settler.first, Repeating(), time.monotonic(), absent, settler)
        self._server = Server(coordinator, credentials)
        self._address = await self._server.listen("127.0.0.1", port)
        self._serving = self._thread.submit(self._server.run())

    def _stop_server(self):
        self._thread.post(self._server.close)
        self._serving.result(PATIENCE)

    def _tap(self, patch):
        send = Channel.send

        def tapped(channel, message):
            if isinstance(message, Join | Call):
                caller, listener = _ends_of(message)
                self._ends[channel.local, channel.remote] = caller, listener
                self._ends[channel.remote, channel.local] = listener, caller
            sender, receiver = self._ends[channel.local, channel.remote]
            if sender == SERVER:
                message = self.rewrite(receiver, message)
            if message is not None:
                self.record.add(sender, receiver, message)
                send(channel, message)

        patch.setattr(Channel, "send", tapped)


def _ends_of(greeting):
    if isinstance(greeting, Join):
        return greeting.agent, SERVER
    return greeting.source, greeting.target
