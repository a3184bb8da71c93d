"""The order of an agent's work within a batch of rounds."""

from pushpull_net.agent.exchanges.base import Exchange
from pushpull_net.agent.outbox import Outbox
from pushpull_net.agent.rounds import RoundRunner
from topology_server.protocol.rounds import Plan, Rounds


def test_each_share_leaves_before_the_step_of_its_round():
    outbox = Outbox()
    happened = []

    class Stepping(Exchange):
        def send(self, plan):
            return [b"share"]

        def combine(self, round, plan, arrived):
            happened.append(("step", round))

    def flush_shares():
        happened.extend(("share", share.round) for _, share, _ in outbox.to_peers)
        outbox.to_peers.clear()

    outbox.flush_shares = flush_shares
    runner = RoundRunner(epoch=1, round=0, present=[0, 1], outbox=outbox, after_round=None)
    runner.exchanges[0] = Stepping()
    order = Rounds(phase=0, round=0, plans=(Plan(targets=(1,)),) * 2)

    report = runner.begin(order, enumerate(order.plans), end=2)

    assert report.round == 2
    assert happened == [("share", 0), ("step", 0), ("share", 1), ("step", 1)]
