"""What the links of a dispatch among six disclose of one plant, without masks and with them.

Each attack and each search is also run where it must succeed: on a plain run, and on a run whose masks are all zeros.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.problems.dispatch import Dispatch
from pushpull_net.agent.masking.fixed_point import EXACT, SCALED
from pushpull_net.agent.masking.integers import DIGIT, add
from pushpull_net.agent.masking.keys import EpochKeys
from pushpull_net.methods.base.program import AllReduceMin, Commit, Reduce
from pushpull_net.methods.newton.constants import INSET
from pushpull_net.methods.newton.kkt.equations import PREDICTOR_SIDES
from pushpull_net.methods.newton.solver import NewtonSolver
from pushpull_net.methods.newton.termination.measures import CertificateMaxima
from tests.masking.support import Agreed, Deployment, assert_dispatched, looks_uniform, numbers_of
from tests.methods.newton.lockstep import watched
from topology_server.protocol.messages import ROOT_AGENT
from topology_server.protocol.rounds import Share
from topology_server.transport.credentials import SERVER

AGENTS = 6
DISPATCH = Dispatch(AGENTS)
PLANT = 1  # Its optimum is at neither limit, so its output does not give a limit away.
# In these networks a sum starts at the plant. It goes to a relay in a ring, and straight to the root in the other.
SPIES = {"ring": 2, "complete": ROOT_AGENT}

DISTANCE = CertificateMaxima._fields.index("distance")
# With this tolerance, and sizes from 2^-40 to 2^40, a run's random bytes match a value once in 10^5 runs.
TOLERANCE = 1e-12
LARGEST = 2.0**40


class Diary:
    """What one agent's method held and handed over at each step, before any mask."""

    def __init__(self):
        self.reduces = []
        self.outputs = []
        self.step_lengths = []

    def follow(self, solver, program):
        def note(phase):
            if isinstance(phase, Reduce):
                self.reduces.append(phase)
            elif isinstance(phase, AllReduceMin):
                self.step_lengths += phase.values
            elif isinstance(phase, Commit):
                self.outputs.append(solver.state()["v"].item())

        return watched(program, note)

    def predictors(self):
        return [phase for phase in self.reduces if is_predictor(phase)]

    def terms(self):
        return np.concatenate([terms_of(phase) for phase in self.reduces])


class Run(NamedTuple):
    record: list
    diaries: dict
    root_streams: dict  # These are the root's own masks, by peer and phase.

    def shares(self, sender):
        """Each of the sender's reduces, with the frame in which its partial sum left."""
        frames = [one for one in self.record.partial_sums() if one.sender == sender]
        return list(zip(self.diaries[sender].reduces, frames, strict=True))


def is_predictor(phase):
    return len(phase.peak) == len(CertificateMaxima._fields)


def terms_of(phase):
    """A reduce's summands, in the order in which a masked share ends with them."""
    return np.concatenate([phase.total, *(part.values for part in phase.sparse)], axis=None)


def costs(outputs):
    return DISPATCH.a[PLANT] * np.square(outputs) + DISPATCH.b[PLANT] * np.array(outputs)


def recorded_run(folder, network, masked, has_zero_masks=False):
    diaries = defaultdict(Diary)
    streams = defaultdict(dict)
    make_solver = NewtonSolver.__init__
    stream_of = EpochKeys.stream

    def watched_solver(solver, problem, *options):
        make_solver(solver, problem, *options)
        run = solver.run
        solver.run = lambda rewound: diaries[problem.index].follow(solver, run(rewound))

    def watched_stream(keys, peer, phase, length):
        stream = bytes(length) if has_zero_masks else stream_of(keys, peer, phase, length)
        streams[keys][peer, phase] = stream
        return stream

    site = Agreed(folder, DISPATCH.scenario() | {"masked": masked, "network": {"kind": network}})
    with pytest.MonkeyPatch.context() as patch, Deployment(site, insecure=True) as deployment:
        patch.setattr(NewtonSolver, "__init__", watched_solver)
        patch.setattr(EpochKeys, "stream", watched_stream)
        results = deployment.gather().solve()
    assert_dispatched(DISPATCH, results)

    # The record is whole: it has every share that the server counted, and the server's links both ways.
    record = deployment.record
    assert len(record.of_type(Share)) == results["g1"].to_dict()["messages"]["sent"]
    assert {one.receiver for one in record if one.sender == SERVER} == set(range(AGENTS))
    assert {one.sender for one in record if one.receiver == SERVER} == set(range(AGENTS))
    # Every agent but the root has the root as a peer.
    of_root = [own for own in streams.values() if all(peer != ROOT_AGENT for peer, _ in own)]
    return Run(record, diaries, of_root[0] if masked else {})


class Runs(dict):
    """Each run is made when it is first asked for, by its network and its kind."""

    def __init__(self, folders):
        self._folders = folders

    def __missing__(self, key):
        network, kind = key
        folder = self._folders.mktemp(network)
        self[key] = recorded_run(folder, network, masked=kind != "plain", has_zero_masks=kind == "zero masks")
        return self[key]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return Runs(tmp_path_factory)


# The attack of one party, on the shares that the plant sent it


class Recovered(NamedTuple):
    a: float
    b: float
    output: float
    lower: float
    upper: float
    loading: float  # This is `distance`, which is 1 + |output - start| / (upper - lower).


def truth():
    lower, upper = DISPATCH.lower[PLANT], DISPATCH.upper[PLANT]
    output = DISPATCH.output[PLANT]
    loading = 1 + abs((output - lower) / (upper - lower) - INSET)
    return Recovered(DISPATCH.a[PLANT], DISPATCH.b[PLANT], output, lower, upper, loading)


class Reading(NamedTuple):
    terms: np.ndarray
    peaks: np.ndarray


def as_floats(phase, numbers):
    """A plain share has the dense sums, the peaks, and then the sparse sums."""
    values = np.frombuffer(numbers, "<f8", len(terms_of(phase)) + len(phase.peak))
    peaks = slice(len(phase.total), len(phase.total) + len(phase.peak))
    return Reading(np.delete(values, peaks), values[peaks])


def format_of(phase):
    return EXACT if phase.units is None else SCALED


def decoded(form, integers, units):
    biased = form.bias(len(integers))
    add(biased, integers)
    return form.decode(biased, units, AGENTS)


def as_fixed_point(phase, numbers):
    """A masked share has no peak, but only codes for levels."""
    form = format_of(phase)
    integers = np.frombuffer(numbers, DIGIT).reshape(-1, form.digits)[-len(terms_of(phase)) :]
    units = 1.0
    if phase.units is not None:
        units = np.concatenate(phase.units([part.keys for part in phase.sparse]), axis=None)
    return Reading(decoded(form, integers, units), np.full(len(phase.peak), np.nan))


def recover(run, read, payloads):
    """`payloads` has the numbers that the spy holds of each of the plant's reduces, and `read` is how it reads them.

    The spy is told the layout and the units of each share, since those follow from the method and the broadcasts.
    """
    reduces = run.diaries[PLANT].reduces
    readings = [(phase, read(phase, numbers)) for phase, numbers in zip(reduces, payloads, strict=True)]
    steps = [(phase, reading) for phase, reading in readings if is_predictor(phase)]
    f = [reading.terms[0] for _, reading in steps]
    # The value of the demand's row, which follows its right sides, is the plant's output.
    p = [reading.terms[len(phase.total) + PREDICTOR_SIDES] for phase, reading in steps]

    # Three steps give the parabola, by divided differences.
    first_slope = (f[1] - f[0]) / (p[1] - p[0])
    second_slope = (f[2] - f[1]) / (p[2] - p[1])
    a = (second_slope - first_slope) / (p[2] - p[0])
    b = first_slope - a * (p[0] + p[1])
    # The second reduce scales the rows. It ends with the start, the width of the box, and the row's terms.
    _, of_start = readings[1]
    start, width, _ = of_start.terms[-3:]
    lower = start - INSET * width
    _, last = steps[-1]
    return Recovered(a, b, p[-1], lower, lower + width, last.peaks[DISTANCE])


def disclosed(run, read, payloads, tolerance):
    """The names of what the spy gets right."""
    with np.errstate(all="ignore"):
        found = recover(run, read, payloads)
        is_right = np.abs(np.divide(found, truth()) - 1) < tolerance
    return {name for name, right in zip(Recovered._fields, is_right, strict=True) if right}


def sent_to(run, spy):
    shares = run.shares(PLANT)
    assert {one.receiver for _, one in shares} == {spy}
    return [numbers_of(one.message) for _, one in shares]


EVERYTHING = set(Recovered._fields)


@pytest.mark.parametrize(("network", "spy"), SPIES.items())
def test_one_party_works_out_a_plant_from_plain_shares_and_not_from_masked_ones(runs, network, spy):
    plain = runs[network, "plain"]
    assert disclosed(plain, as_floats, sent_to(plain, spy), 1e-10) >= {"a", "b", "lower", "upper"}
    # The last step's output is only as near to the optimum as the method's tolerance takes it.
    assert disclosed(plain, as_floats, sent_to(plain, spy), 1e-4) == EVERYTHING

    masked = runs[network, "masked"]
    for read in as_floats, as_fixed_point:
        assert disclosed(masked, read, sent_to(masked, spy), 1e-2) == set()


def test_it_is_the_masks_that_stop_it_and_not_the_fixed_point(runs):
    bare = runs["ring", "zero masks"]
    assert disclosed(bare, as_fixed_point, sent_to(bare, SPIES["ring"]), 1e-4) == EVERYTHING - {"loading"}


# The search of every frame for the plant's own values


def significands(values):
    """Signs and powers of 2 are dropped, so a value is found in any unit of a masked sum."""
    sizes = np.abs(values[np.isfinite(values)])
    return np.frexp(sizes[(sizes > 1 / LARGEST) & (sizes < LARGEST)])[0]


def is_among(values, others):
    others = np.sort(others)
    return others.searchsorted(values * (1 - TOLERANCE)) < others.searchsorted(values * (1 + TOLERANCE))


def own_values(run):
    """The significands of the plant's numbers at every step. One that another plant holds too is not its own."""
    diary = run.diaries[PLANT]
    a, b, _, lower, upper, _ = truth()
    values = {
        "data": [a, b, lower, upper, upper - lower],
        "cost": costs(diary.outputs),
        "output": diary.outputs,
        "loading": [phase.peak[DISTANCE] for phase in diary.predictors()],
        "maxima": np.concatenate([phase.peak for phase in diary.reduces]),
        "terms": diary.terms(),
        "step lengths": diary.step_lengths,
    }
    common = [[1 - TOLERANCE / 2]]  # A number just below a power of 2 is as common as that power.
    for agent, other in run.diaries.items():
        if agent != PLANT:
            common += [other.terms(), other.step_lengths, *(phase.peak for phase in other.reduces)]
    common = significands(np.concatenate(common))
    own = {name: significands(np.array(numbers)) for name, numbers in values.items()}
    own = {name: numbers[~is_among(numbers, common)] for name, numbers in own.items()}
    assert all(len(numbers) >= 3 for numbers in own.values())
    return own


def at_every_offset(content, dtype, count):
    windows = sliding_window_view(np.frombuffer(content, np.uint8), np.dtype(dtype).itemsize * count)
    return np.ascontiguousarray(windows).view(dtype)


def floats_in(content):
    """Arrays are little-endian, and msgpack's own floats are big-endian."""
    return np.concatenate([at_every_offset(content, order, 1).ravel() for order in ("<f8", ">f8")])


def fixed_point_numbers_in(content):
    found = []
    for form in SCALED, EXACT:
        digits = at_every_offset(content, DIGIT, form.digits)
        # The highest digit of a number below LARGEST holds only its sign, and few windows have such a one.
        is_small = np.isin(digits[:, -1], [0, np.iinfo(DIGIT).max])
        found.append(decoded(form, digits[is_small], 1.0))
    return np.concatenate(found)


def found_in(run, numbers):
    """The kinds of the plant's own values of which these numbers have any."""
    seen = significands(numbers)
    return {name for name, own in own_values(run).items() if is_among(own, seen).any()}


SUMMED = {"data", "cost", "output", "terms"}
NOT_SUMMED = {"loading", "maxima", "step lengths"}


@pytest.mark.parametrize("network", SPIES)
def test_no_frame_of_a_masked_run_holds_a_value_of_the_plants(runs, network):
    plain = runs[network, "plain"]
    assert found_in(plain, floats_in(plain.record.content())) == SUMMED | NOT_SUMMED

    masked = runs[network, "masked"]
    content = masked.record.content()
    assert found_in(masked, floats_in(content)) == set()
    assert found_in(masked, fixed_point_numbers_in(content)) == set()


def test_with_masks_of_zeros_the_search_finds_the_sums_and_still_no_maximum(runs):
    bare = runs["ring", "zero masks"]
    content = bare.record.content()
    assert found_in(bare, fixed_point_numbers_in(content)) == SUMMED
    assert found_in(bare, floats_in(content)) & NOT_SUMMED == set()


# The root, which has a mask in common with every agent


def without_roots_masks(run, sender):
    """The numbers of each of the sender's shares, with the mask that it subtracted for the root added back."""
    payloads = []
    for phase, one in run.shares(sender):
        assert one.receiver == ROOT_AGENT
        stream = run.root_streams[sender, one.message.phase]
        payloads.append(added(phase, [numbers_of(one.message), stream]))
    return payloads


def added(phase, payloads):
    """The sums of the payloads' integers, modulo R."""
    size = format_of(phase).digits * DIGIT.itemsize
    sums = b""
    for start in range(0, len(payloads[0]), size):
        total = sum(int.from_bytes(payload[start : start + size], "little") for payload in payloads)
        sums += (total % 256**size).to_bytes(size, "little")
    return sums


def test_the_root_can_take_its_own_masks_off_and_still_has_only_the_total(runs):
    run = runs["complete", "masked"]
    by_sender = {sender: without_roots_masks(run, sender) for sender in range(1, AGENTS)}

    # All five together give each total, which shows that the root's masks are indeed off.
    for number, phase in enumerate(run.diaries[PLANT].reduces):
        total = added(phase, [payloads[number] for payloads in by_sender.values()])
        terms = np.array([terms_of(run.diaries[sender].reduces[number]) for sender in by_sender])
        error = np.abs(as_fixed_point(phase, total).terms - terms.sum(axis=0))
        assert (error <= TOLERANCE * (1 + np.abs(terms).sum(axis=0))).all()

    assert disclosed(run, as_fixed_point, by_sender[PLANT], 1e-2) == set()
    assert found_in(run, fixed_point_numbers_in(b"".join(by_sender[PLANT]))) == set()
    for payloads in by_sender.values():
        assert looks_uniform(b"".join(payloads))


@pytest.mark.parametrize("network", SPIES)
def test_the_masked_bytes_that_each_agent_sends_look_uniform(runs, network):
    for sender in range(1, AGENTS):
        for kind in "masked", "plain":
            shares = runs[network, kind].shares(sender)
            assert looks_uniform(b"".join(numbers_of(one.message) for _, one in shares)) == (kind == "masked")

    for sender in range(AGENTS):
        for run, is_masked in (runs[network, "masked"], True), (runs["ring", "zero masks"], False):
            requests = run.record.requests("masked-min")
            codes = [phase.mask_terms.codes for one, phase in requests if one.sender == sender]
            assert looks_uniform(b"".join(codes)) == is_masked
