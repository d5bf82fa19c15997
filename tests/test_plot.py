"""Each plot draws the result's own numbers on the axes that it is given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmot
from jaxmot import costs, plot

CLOUDS = np.random.default_rng(0).normal(size=(3, 6, 2))


@pytest.fixture(scope="module")
def solution():
    return jaxmot.solve(costs.pairwise(CLOUDS), history=True)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_convergence(solution, ax):
    assert plot.convergence(solution, ax=ax) is ax
    ends = [line.get_ydata()[-1] for line in ax.lines]
    np.testing.assert_allclose(ends, [solution.cost, solution.lower_bound])
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(jaxmot.solve(np.eye(2)))


def test_pair_marginals(solution, ax):
    given = plt.subplots(2, 2)[1]
    for target in (None, ax, given):
        grid = plot.pair_marginals(solution, ax=target)
        np.testing.assert_allclose(grid[1, 1].images[0].get_array(), solution.pair_marginal(1, 2))
    assert (grid == given).all()


def test_matching(solution, ax):
    vertex = jaxmot.solve_exact(costs.pairwise(CLOUDS))
    assert plot.matching(vertex, CLOUDS, ax=ax) is ax
    assert len(ax.lines) == len(vertex.masses)
    heaviest = vertex.indices[np.argsort(-vertex.masses)[0]]
    np.testing.assert_allclose(ax.lines[0].get_xydata()[::2], CLOUDS[range(3), heaviest])
    assert len(plot.matching(solution, CLOUDS).lines) >= 6
    with pytest.raises(ValueError, match=r"needs \(n, 2\)"):
        plot.matching(vertex, CLOUDS[..., 0])


def test_barycenter(ax):
    result = jaxmot.barycenter(CLOUDS)
    assert plot.barycenter(result, CLOUDS, ax=ax) is ax
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), result.points)
