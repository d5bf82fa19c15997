"""Identical particles, against HiGHS and against Seidl's optimum on a line."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from tests import truth
from tests.exact.searching import (
    _no_proof_is_in_reach,  # noqa: F401
    assert_bounds,
    assert_has_marginals,
    quantiles,
    quietly,
    weights_for,
)


def between_all(matrix, m):
    return dict.fromkeys(itertools.combinations(range(m), 2), matrix)


def pair_cost(kind, rng):
    sites = rng.normal(size=(8, 2))
    squares, noise = truth.squared_distances(sites, sites), rng.normal(size=(8, 8))
    return {
        "coulomb": np.where(squares > 0, squares.clip(1e-9) ** -0.5, np.inf),
        "sites may be shared": (1 + squares) ** -0.5,
        "attractive": -np.exp(-squares),
        "any": noise + noise.T,
    }[kind]


@pytest.mark.parametrize("weights", ["uniform", "uneven", "a zero", "very light"])
@pytest.mark.parametrize("kind", ["coulomb", "sites may be shared", "attractive", "any"])
def test_the_plan_is_optimal_and_the_bound_is_true(kind, weights):
    rng = np.random.default_rng(len(kind))
    edges, density = between_all(pair_cost(kind, rng), 4), weights_for(weights, rng, (8,))[0]
    density = (density + (density > 1e-9) / 7) / (density + (density > 1e-9) / 7).sum()
    vertex = quietly(jaxmot.solve_exact, costs.graph(edges), [density] * 4)
    best = assert_bounds(vertex, truth.graph_tensor(edges), [density] * 4)
    assert vertex.cost == pytest.approx(best, rel=2e-3)
    assert all(np.array_equal(f, vertex.potentials[0]) for f in vertex.potentials)
    assert len(vertex.masses) <= 4 * 8 - 3 * (weights != "very light")
    assert kind == "any" or vertex.gap < 0.04 * abs(best)


def test_a_heavy_site_holds_several_particles():
    edges = between_all(pair_cost("sites may be shared", np.random.default_rng(0)), 5)
    density = np.array([9, 1, 1, 3, 1, 1, 2, 2]) / 20
    vertex = quietly(jaxmot.solve_exact, costs.graph(edges), [density] * 5)
    best = assert_bounds(vertex, truth.graph_tensor(edges), [density] * 5)
    assert vertex.cost == pytest.approx(best) and (vertex.indices == 0).sum(1).max() == 3


def test_particles_with_a_hard_core():
    sites = np.random.default_rng(3).permutation(9)
    apart = np.abs(sites[:, None] - sites)
    apart = np.minimum(apart, 9 - apart)  # on a ring
    edges, density = between_all(np.where(apart < 2, np.inf, 1 / apart.clip(1)), 4), np.ones(9) / 9
    vertex = quietly(jaxmot.solve_exact, costs.graph(edges), [density] * 4)
    best = assert_bounds(vertex, truth.graph_tensor(edges), [density] * 4)
    assert vertex.cost == pytest.approx(best) and vertex.gap < 0.04 * best


def test_electrons_that_would_have_to_share_a_site_are_infeasible():
    with pytest.raises(ValueError, match="Infeasible"):
        jaxmot.solve_exact(costs.coulomb([range(12)] * 10), [[2] + [1] * 11] * 10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [np.ones_like, lambda x: 2 + np.sin(9 * x)])
def test_on_a_line_it_reaches_seidls_optimum(shape, dtype):
    sites, m = quantiles(40).astype(dtype), 10
    counts = np.rint(10 * shape(quantiles(40))).astype(int)
    ladder = sites.astype(float).repeat(m * counts).reshape(m, -1)  # the quantiles, shifted by 1/m
    best = sum(np.mean(1 / (ladder[j] - ladder[i])) for i, j in between_all(None, m))
    order = np.random.default_rng(0).permutation(40)
    density = [counts[order] / counts.sum()] * m
    vertex = quietly(jaxmot.solve_exact, costs.coulomb([sites[order]] * m), density)
    assert_has_marginals(vertex, density)
    assert vertex.cost == pytest.approx(best, rel=1e-9)
    assert 0.99 * best < vertex.lower_bound <= best


def test_ten_electrons_in_the_plane():
    sites = np.array(list(itertools.product(np.linspace(-1, 1, 6), repeat=2)))
    density = np.exp(-(sites**2).sum(1))
    soft = lambda x, y: (0.01 + jnp.sum((x - y) ** 2)) ** -0.5
    cost, marginals = costs.pairwise([sites] * 10, soft), [density / density.sum()] * 10
    vertex = jaxmot.solve_exact(cost, marginals, relative_accuracy=0.01)
    assert_has_marginals(vertex, marginals)


@pytest.mark.parametrize("change", ["weights", "asymmetry", "one edge", "a missing edge"])
def test_particles_that_only_look_alike_are_told_apart(change):
    rng = np.random.default_rng(0)
    matrix, marginals = pair_cost("sites may be shared", rng), [np.full(8, 1 / 8)] * 4
    edges = between_all(matrix + (change == "asymmetry") * np.tri(8), 4)
    if change == "weights":
        marginals[2] = weights_for("uneven", rng, (8,))[0]
    elif change == "one edge":
        edges[1, 3] = -matrix
    elif change == "a missing edge":
        del edges[1, 3]
    vertex = quietly(jaxmot.solve_exact, costs.graph(edges), marginals)
    assert_bounds(vertex, truth.graph_tensor(edges), marginals)
