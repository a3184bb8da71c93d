"""Slow is not dead, and dead is soon known. On the simulator, where waits cost no real time."""

import pytest

from benchmarks.problems.random_scaled import dispatch
from benchmarks.problems.wide import ridge
from pushpull_net import load
from pushpull_net.engines.settings import resolve_settings
from pushpull_net.engines.simulator import Simulation
from topology_server.coordination.rounds.batch import Batch
from topology_server.network.link_health import LinkHealth
from topology_server.protocol.events import Notice
from topology_server.protocol.rounds import Done, GiveUp, Probe, Share, Waiting


def simulation(scenario, *faults, **flags):
    scenario, events = load(scenario), []
    settings = resolve_settings(scenario.manifest, faults=faults, **flags)
    return Simulation(scenario, settings, events.append), events


@pytest.mark.parametrize(
    ("scenario", "fault", "flags"),
    [
        (dispatch(6), "delay ms=4000", {}),
        (dispatch(6), "delay ms=4000 from_round=40", {}),
        (dispatch(6), "delay ms=4000", {"method": "fixed", "rounds": 30}),
        (ridge(40), "throttle kbit_s=20", {}),
    ],
)
def test_a_slow_network_takes_the_same_rounds_as_a_quick_one(scenario, fault, flags):
    quick, slow = simulation(scenario, **flags)[0].run(), simulation(scenario, fault, **flags)[0].run()
    assert slow["virtual_seconds"] > 60
    assert slow["status"] == ("round_limit" if flags else "optimal")
    assert (slow["rounds"], slow["messages"]) == (quick["rounds"], quick["messages"])


def test_a_share_may_be_late_while_its_batch_is_still_moving():
    """As among many agents on a busy host: the others finish one by one, and this link is no slower than theirs."""
    batch, health = Batch(0, [[(1, 0)]], range(6), 0.0), LinkHealth(0.5)

    def poll(now):
        return batch.waiting(0, Waiting(0, 1, (1,)), now, now, health)

    for agent in range(1, 6):
        batch.done(agent, Done(0, 1), float(agent))
        assert poll(agent + 0.9) is None
    assert poll(9.9) is None
    assert poll(10.0) == GiveUp(0, (1,))


@pytest.mark.parametrize("method", ["newton", "fixed"])
def test_a_link_that_dies_on_a_quick_network_is_left_out_within_three_deadlines(method):
    run, events = simulation(dispatch(6), method=method)
    post, dead = run._post, []

    def cut(sender, receiver, message):
        if isinstance(message, Share) and message.round >= 20 and not dead:
            dead.extend(((sender, receiver), run.now))
        if not (dead and (sender, receiver) == dead[0] and isinstance(message, Share | Probe)):
            post(sender, receiver, message)

    run._post = cut
    assert run.run()["status"] == "optimal"
    (notice,) = [event for event in events if isinstance(event, Notice) and event.kind == "link_down"]
    assert notice.seconds - dead[1] <= 3 * run.coordinator.settings.deadline
