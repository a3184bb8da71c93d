"""The partial LDL' factorisation, against dense solves of the same quasi-definite matrices."""

import numpy as np
import pytest
import scipy.sparse as sp

from pushpull_net.methods.newton.linear import ordering
from pushpull_net.methods.newton.linear.fronts import BunchKaufman
from pushpull_net.methods.newton.linear.ldl import PartialLdl
from pushpull_net.methods.newton.linear.matrices import Pattern
from pushpull_net.methods.newton.linear.ordering import Priority, Role
from pushpull_net.methods.newton.linear.symbolic import Symbolic
from pushpull_net.model.oracle.analyses import Analyses
from pushpull_net.model.oracle.elimination_graph import EliminationGraph, pairs_within


def quasi_definite(J, rng):
    """[D J'; J -E], with random values in J's pattern."""
    J = sp.coo_array(J)
    m, n = J.shape
    K = np.diag(np.append(rng.uniform(0.5, 2, n), -rng.uniform(0.5, 2, m)))
    K[n + J.row, J.col] = K[J.col, n + J.row] = rng.normal(size=J.nnz)
    return K


def differences(size):
    return sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)


def mesh(side):
    return sp.vstack(
        [sp.kron(differences(side), sp.eye_array(side)), sp.kron(sp.eye_array(side), differences(side))]
    )


def roles_of(K, outer):
    roles = np.full(len(K), Role.INNER)
    roles[outer] = Role.OUTER
    return roles


def checked(K, roles, rng, priorities=None):
    """The analysis, once its Schur complement, its pattern and its sweeps have matched the dense ones."""
    rows, columns = np.tril(K).nonzero()
    priorities = np.full(len(K), Priority.STURDY) if priorities is None else priorities
    # Each entry is given as two halves, one in each triangle.
    symbolic = Symbolic(np.append(rows, columns), np.append(columns, rows), roles, priorities)
    factors = PartialLdl(symbolic, np.tile(K[rows, columns] / 2, 2))
    outer = symbolic.outer
    inner = np.setdiff1d((roles != Role.ABSENT).nonzero()[0], outer)
    k_ll, k_lc = K[np.ix_(inner, inner)], K[np.ix_(inner, outer)]

    complement = np.zeros((len(outer), len(outer)))
    complement[symbolic.complement_rows, symbolic.complement_columns] = factors.complement()
    expected = K[np.ix_(outer, outer)] - k_lc.T @ np.linalg.solve(k_ll, k_lc)
    np.testing.assert_allclose(complement, np.tril(expected), atol=1e-10)
    assert np.count_nonzero(complement) == len(symbolic.complement_rows)

    if not len(symbolic.retained):
        pivoted = PartialLdl(symbolic.with_pivoting, np.tile(K[rows, columns] / 2, 2))
        np.testing.assert_allclose(pivoted.complement(), factors.complement(), atol=1e-10)

    sides = rng.normal(size=(len(K), 3))
    solved = np.linalg.solve(k_ll, sides[inner])
    condensed = factors.condense(sides)
    np.testing.assert_allclose(condensed.table, sides[outer] - k_lc.T @ solved, atol=1e-10)
    np.testing.assert_allclose(condensed.gram, sides[inner].T @ solved, atol=1e-9)

    present = np.append(inner, outer)
    whole = np.zeros(sides.shape)
    whole[present] = np.linalg.solve(K[np.ix_(present, present)], sides[present])
    np.testing.assert_allclose(factors.back_substitute(condensed.inner, whole[outer]), whole, atol=1e-9)
    return symbolic


@pytest.mark.parametrize("seed", range(12))
def test_a_random_matrix_with_any_roles_and_priorities(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(20, 200, 2)
    K = quasi_definite(sp.random_array((m, n), density=rng.uniform(1, 5) / n, random_state=rng), rng)
    roles = rng.choice(list(Role), len(K), p=[0.8, 0.01 * (seed % 2), 0.15, 0.05 - 0.01 * (seed % 2)])
    of_rows = rng.choice([Priority.FIRST, Priority.LATE, Priority.FRAIL_AND_LATE], m)
    symbolic = checked(K, roles, rng, np.append(rng.choice([Priority.STURDY, Priority.FRAIL], n), of_rows))
    assert symbolic.levels


def battery(hours, rng):
    """A chain of levels, each with a row of its own that is outer."""
    K = quasi_definite(sp.vstack([differences(hours), sp.eye_array(hours)]), rng)
    return K, roles_of(K, slice(2 * hours - 1, None))


def test_a_chain_leaves_a_dense_complement_unless_it_is_retainable():
    rng = np.random.default_rng(0)
    K, roles = battery(100, rng)
    dense = checked(K, roles, rng)
    assert (len(dense.retained), len(dense.complement_rows)) == (0, 100 * 101 // 2)
    roles[0] = Role.RETAINABLE
    sparse = checked(K, roles, rng)
    assert 0 < len(sparse.retained) < 100 and len(sparse.complement_rows) < 500


def test_only_a_retainable_component_is_retained():
    rng = np.random.default_rng(1)
    K, roles = battery(100, rng)
    twice = np.append(roles, roles)
    twice[0] = Role.RETAINABLE
    retained = checked(sp.block_diag([K, K]).toarray(), twice, rng).retained
    assert len(retained) and retained.max() < len(K)


def test_dense_rows_on_outer_unknowns_make_one_diagonal_front():
    rng = np.random.default_rng(2)
    K = quasi_definite(np.ones((300, 60)), rng)
    (front,) = checked(K, roles_of(K, slice(60)), rng).fronts
    assert front.k_ll is None


def test_blocks_next_to_different_unknowns_get_fronts_of_their_own():
    rng = np.random.default_rng(3)
    K = quasi_definite(sp.block_diag([np.ones((70, 120))] * 4), rng)
    outer = np.arange(480).reshape(4, 120)[:, :60].ravel()
    assert len(checked(K, roles_of(K, outer), rng).fronts) > 1


@pytest.mark.parametrize("outer", [slice(0), slice(0, 400, 7)], ids=["whole", "partial"])
def test_a_mesh_that_is_too_large_for_a_dense_front_goes_to_superlu(outer, monkeypatch):
    monkeypatch.setattr(ordering, "MOST_DENSE_FRONT", 20)
    monkeypatch.setattr(ordering, "MOST_DEGREE", 6)
    rng = np.random.default_rng(4)
    K = quasi_definite(mesh(20), rng)
    symbolic = checked(K, roles_of(K, outer), rng)
    assert any(sp.issparse(front.k_ll.filled(np.ones(symbolic.slot_count))) for front in symbolic.fronts)


def test_a_pivot_that_cancels_to_zero_keeps_its_sign():
    """Twin rows with no regularisation: after their variable, the first row's elimination leaves 0 for the second."""
    twins = 20
    K = sp.block_diag([np.array([[1, 1, 1], [1, -1e-300, 0], [1, 0, -1e-300]])] * twins).toarray()
    rows, columns = np.tril(K).nonzero()
    priorities = np.tile([Priority.STURDY, Priority.FRAIL_AND_LATE, Priority.FRAIL_AND_LATE], twins)
    symbolic = Symbolic(rows, columns, np.full(len(K), Role.INNER), priorities)
    sides = K @ np.ones((len(K), 1))
    assert not symbolic.fronts
    np.testing.assert_allclose(K @ PartialLdl(symbolic, K[rows, columns]).solve(sides), sides, atol=1e-12)


@pytest.mark.parametrize("order", [2, 7, 150])
def test_bunch_kaufman_solves_a_matrix_that_needs_pivots_of_order_two(order):
    rng = np.random.default_rng(order)
    matrix = np.triu(rng.normal(size=(order, order)), 1)
    matrix += matrix.T + np.diag(rng.choice([-1e-6, 1e-6], order))
    factors = BunchKaufman(matrix)
    sides = rng.normal(size=(order, 2))
    np.testing.assert_allclose(
        matrix @ factors.backward(factors.divided(factors.forward(sides))), sides, atol=1e-8
    )


def test_a_late_node_waits_for_its_neighbours_unless_they_are_dense():
    """Each late node has two neighbours of its own, and one that all share."""
    count = 2000
    late = np.arange(count)
    neighbours = np.concatenate([count + late, 2 * count + late, np.full(count, 3 * count)])
    graph = EliminationGraph(3 * count + 1, np.tile(late, 3), neighbours)
    first, second = graph.levels(np.ones(graph.nodes, bool), 4, is_late=np.arange(graph.nodes) < count)
    assert first.pivots.tolist() == list(range(count, 3 * count)) and second.pivots.tolist() == late.tolist()


def test_pairs_lie_within_their_runs():
    assert np.transpose(pairs_within(np.array([2, 0, 1, 3]))).tolist() == [[1, 0], [4, 3], [5, 3], [5, 4]]


def test_a_pattern_reads_a_matrix_that_has_dropped_its_zeros():
    pattern = Pattern(np.array([[1, 0, 1], [0, 1, 1]]))
    matrix = np.array([[0.0, 0, 2], [0, 3, 0]])
    assert (
        pattern.values_of(matrix).tolist() == pattern.values_of(sp.csr_array(matrix)).tolist() == [0, 2, 3, 0]
    )


def test_an_analysis_is_made_once_for_a_pattern_and_lives_as_long_as_an_agent_keeps_it():
    calls = []

    def analyse(pattern):
        calls.append(pattern.tolist())
        return pattern.sum()

    one, other = Analyses(), Analyses()
    assert [store.of(analyse, np.array(p)) for store in (one, other) for p in ([1, 2], [3, 4])] == [
        3,
        7,
        3,
        7,
    ]
    assert calls == [[1, 2], [3, 4]]
    del one, other
    assert Analyses().of(analyse, np.array([1, 2])) == 3 and len(calls) == 3
