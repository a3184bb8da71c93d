"""Integers modulo R, fixed point, thermometer codes and rings, each against plain Python."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from pushpull_net.agent.masking.fixed_point import EXACT, SCALED
from pushpull_net.agent.masking.integers import DIGIT, add, at_rows, subtract
from pushpull_net.agent.masking.keys import keystream
from pushpull_net.methods.base.allreduce import ERROR_GRID, FLAG_GRID, HUGE
from pushpull_net.methods.base.grids import Grids
from pushpull_net.methods.base.program import SCALED_FRACTION_BITS, Stop
from pushpull_net.methods.newton.reduces import LENGTH_GRID
from pushpull_net.model.validation import limits
from topology_server.common.errors import ProtocolError
from topology_server.coordination.rounds.rings import rings_of
from topology_server.protocol.masks import counter_type, dense_peers, packed_pattern, unpacked_pattern


def as_ints(integers, signed=False):
    return [int.from_bytes(row.tobytes(), "little", signed=signed) for row in integers]


def total_of(form, terms, units=1.0):
    """`terms` has a row for each agent but the root."""
    agents = len(terms) + 1
    total = form.bias(terms.shape[1])
    for row in terms:
        add(total, form.encode(row, units, agents))
    return form.decode(total, units, agents)


def test_addition_and_subtraction_carry_through_every_digit():
    edges = np.array(list(itertools.product([0, 1, 2**31, 2**32 - 1], repeat=3)), DIGIT)
    left = edges.repeat(len(edges), axis=0)
    right = np.tile(edges, (len(edges), 1))
    for operation, sign in (add, 1), (subtract, -1):
        result = left.copy()
        operation(result, right)
        expected = [(a + sign * b) % 2**96 for a, b in zip(as_ints(left), as_ints(right), strict=True)]
        assert as_ints(result) == expected


def test_some_rows_are_added_to_and_the_others_are_left():
    integers = np.full((4, 2), 2**32 - 1, DIGIT)
    at_rows(add, integers, np.array([1, 3]), np.array([[1, 0], [3, 0]], DIGIT))
    assert as_ints(integers, signed=True) == [-1, 0, -1, 2]


def test_the_keystream_is_chacha20():
    """This is the first block for a key and a nonce of zeros, from RFC 8439, appendix A.1."""
    assert keystream(bytes(32), 0, 16).hex() == "76b8e0ada0f13d90405d6ae55386bd28"
    assert keystream(bytes(32), 1, 128)[:64] not in keystream(bytes(32), 0, 4096)


def test_a_term_is_rounded_away_from_zero_to_a_multiple_of_its_resolution():
    rng = np.random.default_rng(0)
    units = np.exp2(rng.integers(-200, 200, 3000))
    values = rng.uniform(-1, 1, 3000) * np.exp2(rng.integers(-170, 113, 3000)) * units
    values[:3] = 0, 5e-324, -5e-324
    scaled = (
        Fraction(value) / Fraction(unit) * 2**SCALED_FRACTION_BITS
        for value, unit in zip(values, units, strict=True)
    )
    expected = [math.ceil(number) if number > 0 else math.floor(number) for number in scaled]
    assert as_ints(SCALED.encode(values, units, agents=6), signed=True) == expected
    assert expected[:3] == [0, 1, -1]


def test_an_exact_sum_is_the_true_one_for_terms_of_any_size():
    rng = np.random.default_rng(1)
    terms = rng.uniform(-1, 1, (5, 400)) * 10.0 ** rng.integers(-323, 149, (5, 400))
    terms[1, :200] = -terms[0, :200]
    assert total_of(EXACT, terms) == pytest.approx(
        [math.fsum(column) for column in terms.T], rel=1e-15, abs=0
    )
    assert 2.0 ** EXACT.range_bits(limits.AGENTS) > HUGE


@pytest.mark.parametrize("agents", [3, 4, 7, 8, 255])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_terms_add_up_and_a_larger_one_is_refused_by_name(agents, sign):
    limit = 2.0 ** SCALED.range_bits(agents)
    largest = sign * np.nextafter(limit, 0)
    assert total_of(SCALED, np.full((agents - 1, 1), largest)) == pytest.approx(
        [(agents - 1) * largest], rel=1e-15
    )
    with pytest.raises(Stop, match="outside the fixed-point range") as refusal:
        SCALED.encode(np.array([1.0, sign * limit]), 1.0, agents)
    assert refusal.value.ending.reason == "out_of_range"


def test_the_range_is_as_the_manual_says():
    assert [SCALED.range_bits(agents) for agents in (4, 7, limits.AGENTS)] == [113, 113, 91]


@pytest.mark.parametrize("form", [SCALED, EXACT])
@pytest.mark.parametrize("agents", [3, 7, 8])
def test_any_count_of_terms_that_are_not_finite_makes_the_total_huge(form, agents):
    for finite in -(2.0**100), 2.0**100:
        # Column k has k such terms, whose signs take turns.
        is_huge = np.triu(np.ones((agents - 1, agents), bool), k=1)
        signs = (-1) ** np.arange(agents - 1)[:, None]
        totals = total_of(form, np.where(is_huge, signs * HUGE, finite))
        assert totals.tolist() == [(agents - 1) * finite, *[HUGE] * (agents - 1)]


def test_a_term_that_is_not_finite_hides_the_sum_of_the_others():
    first, second = as_ints(SCALED.encode(np.array([HUGE, HUGE]), 1.0, agents=6))
    assert abs(first - second) > 2**150


def test_thermometer_codes_add_up_to_the_maximum_rounded_up():
    grids = Grids(ERROR_GRID, FLAG_GRID, ERROR_GRID, ERROR_GRID)
    values = np.array([[3e-7, 0, 0, 1], [0.25, 1, 0, HUGE], [1e-300, 0, 0, 2]])
    counters = sum(grids.codes(row).astype(counter_type(3)) for row in values)
    assert grids.highest(counters).tolist() == [0.25, 1, 0, HUGE]
    assert grids.highest(grids.codes(values[0])).tolist() == [2.0**-21, 0, 0, 1]


@pytest.mark.parametrize("values", [[2.0], [math.nan], [0.0, 0.0]])
def test_a_maximum_that_no_grid_covers_is_refused(values):
    with pytest.raises(ValueError, match="cannot be masked"):
        Grids(FLAG_GRID).codes(np.array(values))


def test_the_step_lengths_have_96_levels_from_0_to_1():
    assert (len(LENGTH_GRID), LENGTH_GRID[0], LENGTH_GRID[-1]) == (96, 0, 1)
    assert (np.diff(LENGTH_GRID) > 0).all()


@pytest.mark.parametrize(("agents", "size"), [(3, 1), (255, 1), (256, 2), (limits.AGENTS, 2)])
def test_a_counter_can_count_every_agent(agents, size):
    assert counter_type(agents).itemsize == size


def ring_pairs(users):
    return {
        tuple(sorted(pair)) for pair in zip(users, users[1:] + users[:1], strict=True) if pair[0] != pair[1]
    }


@pytest.mark.parametrize("seed", range(20))
def test_each_key_has_a_ring_of_its_users_in_which_a_pair_counts_once(seed):
    rng = np.random.default_rng(seed)
    density = rng.random()
    patterns = {agent: np.flatnonzero(rng.random(30) < density) * 7 for agent in range(1, rng.integers(3, 9))}
    users = {key: [agent for agent, keys in patterns.items() if key in keys] for key in range(0, 210, 7)}
    rings = rings_of(patterns)
    drawn = Counter((pair, key) for pair, keys in rings.pairs.items() for key in keys.tolist())
    assert drawn == Counter((pair, key) for key in users for pair in ring_pairs(users[key]))
    lone = {key: agent for agent, keys in rings.lone.items() for key in keys.tolist()}
    assert lone == {key: among[0] for key, among in users.items() if len(among) == 1}
    assert drawn or lone


@pytest.mark.parametrize("agents", [3, 4, 5, 9])
def test_a_dense_entry_is_masked_with_the_root_and_round_a_ring_of_the_others(agents):
    pairs = Counter(
        tuple(sorted((agent, peer))) for agent in range(agents) for peer in dense_peers(agent, agents)
    )
    others = list(range(1, agents))
    assert pairs == dict.fromkeys({(0, agent) for agent in others} | ring_pairs(others), 2)


def test_a_pattern_comes_back_whole_and_a_bad_one_is_refused():
    keys = np.array([0, 1, 2, 2**31 + 5, 2**61])
    assert unpacked_pattern(packed_pattern(keys)).tolist() == keys.tolist()
    assert unpacked_pattern(packed_pattern(keys[:0])).tolist() == []
    too_long = packed_pattern(np.arange(2**22 + 1))
    for pattern in b"", b"not zlib", packed_pattern(keys)[:-5], packed_pattern(keys[::-1]), too_long:
        with pytest.raises(ProtocolError, match="pattern"):
            unpacked_pattern(pattern)
