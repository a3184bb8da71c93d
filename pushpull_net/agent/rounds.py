"""An agent's side of the synchronous rounds: send, wait for the in-neighbours, combine, report.

Each share is either used by its receiver or taken back by its sender. The receiver alone decides which: once
it has gone on without a share it reports the miss, and discards the share if that comes later.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from pushpull_net.agent.exchanges.base import Exchange
from pushpull_net.agent.exchanges.broadcast import BroadcastExchange
from pushpull_net.agent.outbox import Outbox
from topology_server.common.errors import ProtocolError
from topology_server.protocol.impairment import Impairment
from topology_server.protocol.messages import MAX_LOOKAHEAD
from topology_server.protocol.rounds import (
    Arriving,
    Done,
    GiveUp,
    InjectedFaults,
    PeerMessage,
    Plan,
    Probe,
    Proceed,
    Rounds,
    Route,
    SendProbe,
    Share,
    Waiting,
)

_FAR_FUTURE = 2**32  # An agent that is on no route falls behind, but never by this many rounds.
_FRAME_BYTES = 20  # A share's frame adds about this much to its payload.
_TRICKLE_SECONDS = 0.1  # This is the time between the signs of life on a throttled link.

AfterRound = Callable[[int, int | None], None]


class RoundRunner:
    """One epoch's rounds. Methods that may complete the server's batch return its report if they do.

    Agents are numbered by their places, and `present` has the number in the scenario of each place.
    `after_round(k, own)` is called when the point is that of all rounds up to k. Of those, `own` were the method's own.
    It is None within overhead.
    """

    def __init__(
        self,
        epoch: int,
        round: int,
        present: Sequence[int],
        outbox: Outbox,
        after_round: AfterRound | None,
    ) -> None:
        self.epoch = epoch
        self.round = round  # This is the first round that is not finished.
        self.phase = -1
        self.exchange = Exchange()
        # There is an exchange for the server's present phase and for each phase that was asked for.
        self.exchanges: dict[int, Exchange] = {}
        self._overhead: int | None = None if round else 0  # After round 0, only an order can tell.
        self._present = present
        self._outbox = outbox
        self._after_round = after_round
        self._batch: Iterator[Done | None] = iter(())
        self._waiting_in: Plan | None = None
        self._is_receiving = False  # Bytes of some share have come since the last poll.
        # Each round of the latest batch has its targets and their payloads.
        self._sent: dict[int, tuple[Sequence[int], Sequence[bytes]]] = {}
        self._inbox: dict[int, dict[int, bytes]] = {}  # Payloads are kept by round, and then by source.
        self._abandoned: set[int] = set()  # These sources are not waited for in the rest of the batch.

    def sent(self, round: int, target: int) -> bytes:
        """The payload that went to `target` in a round of this agent's latest batch."""
        targets, payloads = self._sent.get(round, ((), ()))
        if target not in targets:
            raise ProtocolError(f"it refunded a share of round {round} that was never sent")
        return payloads[targets.index(target)]

    def enter(self, order: Rounds | Route | Proceed) -> None:
        """Goes to the order's phase, and takes back the shares that were lost."""
        exchanges = self.exchanges
        if order.phase not in exchanges or self._waiting_in is not None:
            raise ProtocolError(f"it went on in phase {order.phase}, which this agent is not ready for")
        if order.phase != self.phase or len(exchanges) > 1:
            self.phase = order.phase
            self.exchange = exchanges[order.phase]
            self.exchanges = {phase: one for phase, one in exchanges.items() if phase >= order.phase}
            self.exchange.start()
        self._overhead = order.overhead
        for round, target in order.refunds:
            self.exchange.take_back(self.sent(round, target))

    def tell_round(self, round: int) -> None:
        if self._after_round is not None:
            self._after_round(round, None if self._overhead is None else round - self._overhead)

    def turn_to_broadcast(self) -> None:
        """Goes on to the next phase in the middle of a batch. An agent that has no broadcast there sends nothing."""
        self.phase += 1
        sequel = self.exchanges.get(self.phase)
        self.exchange = sequel if isinstance(sequel, BroadcastExchange) else Exchange()

    def begin(self, order: Rounds | Route, plans: Iterable[tuple[int, Plan]], end: int) -> Done | None:
        self.enter(order)
        self._sent = {}
        self._batch = self._run(plans, end)
        return next(self._batch)

    def receive(self, source: int, share: Share) -> Done | None:
        round = share.round
        inbox = self._inbox
        if share.epoch != self.epoch or round < self.round:
            return None
        exchange = self.exchanges.get(share.phase)
        if exchange is None or round > self.round + _FAR_FUTURE or len(inbox) > MAX_LOOKAHEAD:
            raise ProtocolError(f"it sent a share for round {round}, while this agent is at {self.round}")
        exchange.check(share.payload)
        inbox.setdefault(round, {}).setdefault(source, share.payload)
        return None if self._waiting_in is None else next(self._batch)

    def note_arriving(self) -> None:
        self._is_receiving = True

    def probe(self, order: SendProbe) -> None:
        self._post(order.target, Probe(order.stamp), order.delay)

    def give_up(self, order: GiveUp) -> Done | None:
        if self._waiting_in is None or order.round != self.round or self._is_receiving:
            return None
        self._abandoned.update(order.sources)
        return next(self._batch)

    def status(self) -> Waiting:
        is_receiving = self._is_receiving
        self._is_receiving = False
        if (plan := self._waiting_in) is None:
            return Waiting(self.epoch, self.round, ())
        dropped = plan.faults.dropped if plan.faults else ()
        lacking = set(plan.sources).difference(self._inbox[self.round], dropped, self._abandoned)
        return Waiting(self.epoch, self.round + 1, tuple(sorted(lacking)), is_receiving)

    def _run(self, plans: Iterable[tuple[int, Plan]], end: int) -> Iterator[Done | None]:
        """Yields None whenever it must wait for a share, and at last the report."""
        sent_bytes = 0
        missed = []
        for round, plan in plans:
            if round < self.round:
                raise ProtocolError(f"it started round {round}, while this agent is at round {self.round}")
            self.round = round
            arrived = []
            if plan.targets:
                sent_bytes += self._send(plan)
                self._outbox.flush_shares()
            if plan.sources:
                inbox = self._inbox.setdefault(round, {})
                dropped = plan.faults.dropped if plan.faults else ()
                for source in plan.sources:  # in the plan's order, so that no sum depends on timing
                    while source not in inbox and source not in dropped and source not in self._abandoned:
                        self._waiting_in = plan
                        yield None
                    if source not in inbox or source in dropped:
                        missed.append((round, source))
                    elif payload := inbox[source]:
                        arrived.append((source, payload))
                self._waiting_in = None
                del self._inbox[round]
            self.exchange.combine(round, plan, arrived)
            self.tell_round(round + 1)
        self.round = end
        self._inbox.clear()
        self._abandoned.clear()
        yield Done(self.epoch, end, sent_bytes, tuple(missed))

    def _send(self, plan: Plan) -> int:
        """Returns the bytes of the payloads."""
        payloads = self.exchange.send(plan)
        self._sent[self.round] = plan.targets, payloads
        if plan.faults is not None:
            return self._send_through(plan.faults, plan.targets, payloads)
        for index, target in enumerate(plan.targets):
            self._post(target, Share(self.epoch, self.phase, self.round, payloads[index]), 0.0)
        return sum(map(len, payloads))

    def _send_through(self, faults: InjectedFaults, targets: Sequence[int], payloads: Sequence[bytes]) -> int:
        delays = dict(faults.delays)
        rates = dict(faults.rates)
        bits = dict(faults.bits)
        total = 0
        for target, payload in zip(targets, payloads, strict=True):
            size = Impairment(bits=bits[target]).size(len(payload)) if target in bits else len(payload)
            total += size
            if (delay := delays.get(target, 0.0)) is None:
                continue
            transmission = (size + _FRAME_BYTES) / rates.get(target, math.inf)
            for sign in range(1, math.ceil(transmission / _TRICKLE_SECONDS)):
                self._post(target, Arriving(), delay + sign * _TRICKLE_SECONDS)
            share = Share(self.epoch, self.phase, self.round, payload)
            self._post(target, share, delay + transmission)
        return total

    def _post(self, target: int, message: PeerMessage, delay: float) -> None:
        if target >= len(self._present):
            raise ProtocolError(f"it named an agent number {target} as a target")
        self._outbox.to_peers.append((self._present[target], message, delay))
