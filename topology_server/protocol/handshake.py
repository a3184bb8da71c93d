"""What is said to open a connection, and to keep track of who is where. The state machines see none of it."""

import hashlib
import json
from dataclasses import field
from functools import lru_cache
from typing import Annotated

from pydantic import Field

from topology_server.protocol.codec import Count, Finite, Message, Part, Text

Word = Annotated[str, Field(max_length=255)]
Port = Annotated[int, Field(ge=1, le=65535)]
Section = Annotated[str, Field(pattern=r"^[A-Za-z0-9_. -]{1,64}$")]  # A refusal puts it in the log.
Digests = dict[Section, Word]  # An agreement has one for each section, and a split has none.


class Join(Message):
    """An agent's first frame to the server."""

    token: Word
    agent: Count
    shape: Word
    instance: Word  # drawn at start-up, to tell an agent that reconnects from a second copy
    pid: Count
    host: Word
    port: Port
    advertised: bool  # the user chose `host`; otherwise it is this connection's near end
    digests: Digests = field(default_factory=dict)


class Call(Message):
    """An agent's first frame to a neighbour."""

    token: Word
    source: Count
    target: Count
    digests: Digests = field(default_factory=dict)


class Order(Message):
    """An operator's only frame: a fault SPEC, or the word `list`."""

    token: Word
    spec: str
    digests: Digests = field(default_factory=dict)


class WrongServer(Message):
    """A caller's only frame to a listener that does not hold the server's key."""


class Welcome(Message):
    """Accepted. An operator is told what was done, and an agent how long the server would wait for it."""

    text: Text = ""
    patience: Finite = 0.0


class Refusal(Message):
    reason: Text


class Contact(Part):
    """Where a neighbour listens. The hosts are to be tried in order, and "" is the server's own."""

    agent: Count
    hosts: tuple[Word, ...]
    port: Port


class Roster(Message):
    """Out-neighbours to dial afresh, because they or the receiver have just joined, or the links have changed."""

    contacts: tuple[Contact, ...]
    dropped: tuple[Count, ...] = ()  # no longer out-neighbours


class Ping(Message):
    """Another process claims the receiver's name. Answer with `Pong` to keep it."""


class Pong(Message):
    pass


@lru_cache(1)  # the agents of one process share it
def shape_of(agents: tuple[str, ...], shared_size: int, width: int) -> str:
    """A digest of the names and sizes on which the server and all agents must agree."""
    return hashlib.sha256(json.dumps([agents, shared_size, width]).encode()).hexdigest()[:32]
