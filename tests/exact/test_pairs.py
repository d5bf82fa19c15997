"""Two marginals and trees by the network simplex, against POT's on the whole matrix."""

import tracemalloc

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

import jaxmot
from jaxmot import costs
from tests import truth

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(420, 3)), RNG.normal(1, size=(330, 3))  # enough for a coarser problem
SQUARES = truth.squared_distances(X, Y)
UNEVEN = [RNG.dirichlet(np.ones(len(x))) for x in (X, Y)]
TAILS = [p / p.sum() for p in (np.exp(-8 * x[:, 0] ** 2) for x in (X, Y))]
HOLES = [p / p.sum() for p in (own * (np.arange(len(own)) % 7 > 0) for own in UNEVEN)]


def by_pot(matrix, marginals):
    return ot.emd2(*truth.weights_of(marginals, matrix.shape), matrix, numItermax=10**8)


def assert_optimal(vertex, matrix, marginals, best):
    assert vertex.converged and vertex.cost == pytest.approx(best, rel=1e-9)
    assert vertex.cost == pytest.approx(vertex.masses @ matrix[*vertex.indices.T], rel=1e-12)
    assert len(vertex.masses) < sum(matrix.shape)
    assert (truth.outer_sum(vertex.potentials) <= matrix).all()
    for column, p in zip(vertex.indices.T, truth.weights_of(marginals, matrix.shape), strict=True):
        np.testing.assert_allclose(np.bincount(column, vertex.masses, len(p)), p, rtol=1e-9)


WIDE = [x @ RNG.normal(size=(3, 40)) for x in (X, Y)]
CLOUDS = {
    "squares": (costs.pairwise([X, Y]), SQUARES),
    "distances": (costs.pairwise([X, Y], costs.euclidean), SQUARES**0.5),
    "cosine": (costs.pairwise([X, Y], costs.cosine), cdist(X, Y, "cosine")),
    "weighted": (costs.barycentric([X, Y], [1, 3]), 3 / 16 * SQUARES),
    "wide": (costs.pairwise(WIDE), truth.squared_distances(*WIDE)),
    "ties": (SQUARES.round(-1), SQUARES.round(-1)),
    "negative": (SQUARES - 50, SQUARES - 50),
}


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.versions
def test_every_kind_of_edge_and_of_weights(name):
    cost, matrix = CLOUDS[name]
    for marginals in (None, UNEVEN, TAILS, HOLES):
        vertex = jaxmot.solve_exact(cost, marginals)
        best = by_pot(matrix - matrix.min(), marginals) + matrix.min()
        assert_optimal(vertex, matrix + 1e-15 * (name == "cosine"), marginals, best)


@pytest.mark.parametrize("dear", [1e30, np.inf])
def test_huge_and_forbidden_pairs_are_avoided_exactly(dear):
    shut = np.random.default_rng(1).random(SQUARES.shape) < 0.8
    matrix = np.where(shut, dear, SQUARES)
    best = by_pot(np.where(shut, 1e3, SQUARES), UNEVEN)
    assert_optimal(jaxmot.solve_exact(matrix, UNEVEN), matrix, UNEVEN, best)


def test_a_large_problem_with_no_plan_is_refused():
    matrix = SQUARES.copy()
    matrix[:200, 100:] = np.inf
    with pytest.raises(ValueError, match="Infeasible"):
        jaxmot.solve_exact(matrix)


def test_near_copies_and_far_outliers_are_proved():
    moved = X + 1e-6 * X[::-1]
    vertex = jaxmot.solve_exact(costs.pairwise([X, moved]))
    assert vertex.converged and vertex.cost == pytest.approx(((X - moved) ** 2).sum(1).mean(), 1e-9)

    clouds = [np.vstack([x[:300], [1e9, side, 0]]) for side, x in enumerate((X, Y))]
    best = (300 * by_pot(SQUARES[:300, :300], None) + 1) / 301
    vertex = jaxmot.solve_exact(costs.pairwise(clouds))
    assert vertex.converged and vertex.cost == pytest.approx(best, rel=1e-9)


def test_mass_may_stay_behind():
    # A point that stays behind goes to one more point on the other side.
    matrix = np.pad(SQUARES, (0, 1), constant_values=0.4)
    matrix[-1, -1] = 0
    best = by_pot(matrix, [np.append(p, 1) for p in UNEVEN])
    vertex = jaxmot.solve_exact(costs.pairwise([X, Y]), UNEVEN, unmatched_cost=0.4)
    assert vertex.converged and vertex.cost == pytest.approx(best, rel=1e-9)


def test_a_chain_is_glued_from_its_edges():
    marginals = [TAILS[0], UNEVEN[1], UNEVEN[0], TAILS[1]]
    vertex = jaxmot.solve_exact(costs.chain([X, Y, X, Y]), marginals)
    edges = [SQUARES, SQUARES.T, SQUARES]
    best = sum(by_pot(matrix, marginals[k : k + 2]) for k, matrix in enumerate(edges))
    paid = sum(matrix[*vertex.indices.T[k : k + 2]] for k, matrix in enumerate(edges))
    assert vertex.converged and vertex.masses @ paid == pytest.approx(best, rel=1e-9)
    assert len(vertex.masses) <= sum(map(len, marginals)) - 3
    for column, p in zip(vertex.indices.T, marginals, strict=True):
        np.testing.assert_allclose(np.bincount(column, vertex.masses), p, rtol=1e-9)


def test_large_clouds_need_no_matrix():
    x = np.random.default_rng(2).normal(size=(4000, 2))
    tracemalloc.start()
    try:
        vertex = jaxmot.solve_exact(costs.pairwise([x, x[::-1] + [3, 4]]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert vertex.converged and vertex.cost == pytest.approx(25, rel=1e-9)
    assert peak < 8 * len(x) ** 2 / 3
