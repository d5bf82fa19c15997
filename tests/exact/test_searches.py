"""The local search, and the barycenter's bounds, against closed forms and HiGHS."""

import numpy as np
import ot
import pytest

import jaxmot
from jaxmot._exact.atoms import monotone_plan
from jaxmot._exact.budget import Budget
from jaxmot._exact.searches.barycentric import bound_by_coordinates
from jaxmot._exact.searches.local import LocalSearch
from jaxmot._exact.searches.measures import Measures
from tests import truth


def test_it_rearranges_three_losses_from_the_worst_plan_to_the_best():
    losses = -np.log1p(-(np.arange(30) + 0.5) / 30)
    excess = np.maximum(truth.outer_sum([losses] * 3) - 4, 0)
    search = LocalSearch(lambda tuples: excess[*tuples.T])
    *_, plan = search.steps(monotone_plan([np.ones(30) / 30] * 3), Budget())
    assert (np.sort(plan.indices, 0) == np.arange(30)[:, None]).all()
    assert search.rank(plan)[1] <= 1.02 * truth.optimum(excess)


@pytest.mark.parametrize("seed", range(3))
def test_its_steps_keep_uneven_marginals_and_leave_forbidden_tuples(seed):
    rng, shape = np.random.default_rng(seed), (6, 5, 7, 4)
    tensor = np.where(rng.random(shape) < 0.2, np.inf, rng.normal(size=shape))
    weights = [rng.dirichlet(np.ones(n)) for n in shape]
    search, start = LocalSearch(lambda tuples: tensor[*tuples.T]), monotone_plan(weights)
    plans = [start, *search.steps(start, Budget())]
    ranks = list(map(search.rank, plans))
    assert ranks == sorted(ranks, reverse=True) and ranks[-1][0] < 1e-15 < ranks[0][0]
    for column, p in zip(plans[-1].indices.T, weights, strict=True):
        np.testing.assert_allclose(np.bincount(column, plans[-1].masses), p, atol=1e-14)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_by_coordinates_is_the_sum_of_their_optima(seed):
    rng = np.random.default_rng(seed)
    clouds = [rng.normal(rng.normal(), size=(n, 3)) + 1e3 * (seed % 2) for n in (4, 6, 5)]
    weights, shares = [rng.dirichlet(np.ones(len(x))) for x in clouds], rng.dirichlet(np.ones(3))

    def optimum(axes):
        between = lambda i, j: truth.squared_distances(clouds[i][:, axes], clouds[j][:, axes])
        edges = {(i, j): shares[i] * shares[j] * between(i, j) for i, j in [(0, 1), (0, 2), (1, 2)]}
        return truth.optimum(truth.graph_tensor(edges), weights)

    bound = bound_by_coordinates(Measures(clouds, weights, shares))
    assert bound == pytest.approx(sum(optimum([axis]) for axis in range(3)), rel=1e-8)
    assert bound <= optimum([0, 1, 2])


def test_with_no_time_a_barycenter_still_has_a_bound():
    clouds = np.random.default_rng(0).normal(size=(6, 3000, 3)) * np.arange(1, 7)[:, None, None]
    result = jaxmot.barycenter(clouds, time_limit=1e-3)
    # Between Gaussians it is the variance of their deviations, along each axis.
    assert result.lower_bound == pytest.approx(3 * np.arange(1, 7).var(), rel=0.05)
    assert result.lower_bound < result.cost


@pytest.mark.versions
def test_many_small_measures_get_a_vertex_that_beats_pot():
    rng = np.random.default_rng(0)
    clouds, weights = list(rng.normal(size=(30, 15, 2))), list(rng.dirichlet(np.ones(15) * 3, 30))
    result = jaxmot.barycenter(clouds, weights)
    atoms = ot.lp.free_support_barycenter(clouds, weights, rng.normal(size=(300, 2)))
    theirs = [ot.emd2([], p, ot.dist(atoms, x)) for x, p in zip(clouds, weights, strict=True)]
    assert result.lower_bound < result.cost < np.mean(theirs)
    assert len(result.masses) <= 30 * 14 + 1
    for column, p in zip(result.indices.T, weights, strict=True):
        np.testing.assert_allclose(np.bincount(column, result.masses), p, rtol=1e-9)
