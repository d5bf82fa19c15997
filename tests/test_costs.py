"""The cost objects, against their definitions written out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmot
from jaxmot import costs
from tests import families, truth

POINTS = [np.random.default_rng(n).normal(size=(n, 2)) for n in (3, 4, 2, 5)]
SHARES = np.array([0.1, 0.2, 0.3, 0.4])


def over_pairs(fn):
    return lambda *xs: sum(fn(x - y) for x, y in itertools.combinations(xs, 2))


@pytest.mark.parametrize(
    ("make", "definition"),
    [
        (costs.pairwise, over_pairs(lambda z: z @ z)),
        (lambda x: costs.pairwise(x, fn=costs.euclidean), over_pairs(np.linalg.norm)),
        (lambda x: costs.pairwise(x, fn=lambda a, b: a[0] - b[0]), over_pairs(lambda z: z[0])),
        (costs.coulomb, over_pairs(lambda z: 1 / np.linalg.norm(z))),
        (costs.barycentric, lambda *xs: np.var(xs, axis=0).sum()),
        (
            lambda x: costs.barycentric(x, 10 * SHARES),
            lambda *xs: SHARES @ ((xs - SHARES @ np.array(xs)) ** 2).sum(1),
        ),
        (
            lambda x: costs.from_function(lambda a, b, c, d: a @ b - c[0] * d[1], x),
            lambda a, b, c, d: a @ b - c[0] * d[1],
        ),
    ],
)
def test_each_cost_is_its_definition(make, definition, dtype):
    cost = make(POINTS)
    expected = np.reshape([definition(*xs) for xs in itertools.product(*POINTS)], cost.shape)
    assert cost.shape == (3, 4, 2, 5)
    assert cost.dense().dtype == dtype
    np.testing.assert_allclose(cost.dense(), expected, atol=500 * np.finfo(dtype).eps)
    np.testing.assert_allclose(jax.jit(lambda c: c.dense())(cost), expected, atol=1e-4)


@pytest.mark.parametrize("name", ["tree", "wheel"])
def test_a_graph_is_the_sum_of_its_edges(name):
    edges, _ = families.graph_problem(name)
    np.testing.assert_allclose(costs.graph(edges).dense(), truth.graph_tensor(edges), atol=1e-5)


def test_an_edge_given_both_ways_counts_twice():
    matrix = np.arange(6).reshape(2, 3)
    np.testing.assert_equal(
        costs.graph({(0, 1): matrix, (1, 0): matrix.T}).dense().tolist(), 2 * matrix
    )


def test_coulomb_forbids_coincident_points():
    line = np.arange(3)
    distinct = np.reshape([len(set(t)) == 3 for t in itertools.product(line, repeat=3)], (3, 3, 3))
    assert ((costs.coulomb([line] * 3).dense() < np.inf) == distinct).all()


def test_points_may_be_tables_columns_or_far_from_the_origin():
    frames = [pd.DataFrame(x) for x in POINTS]
    assert (costs.pairwise(frames).dense() == costs.pairwise(POINTS).dense()).all()
    assert costs.pairwise([pd.Series([1e6, 1e6 + 1]), [[1e6 + 2]]]).dense().tolist() == [[4], [1]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: costs.pairwise(POINTS[:1]), "at least 2 clouds"),
        (lambda: costs.pairwise([np.ones((2, 3)), POINTS[0]]), r"\(3, 2\).*\(2, 3\)"),
        (lambda: costs.pairwise([np.ones((2, 2, 2))] * 2), r"points\[0\] has shape \(2, 2, 2\)"),
        (lambda: costs.pairwise([[[1], [2, 3]], [1]]), r"points\[0\] must be a rectangular"),
        (lambda: costs.pairwise(POINTS, fn="l1"), "fn must be a function"),
        (lambda: costs.pairwise(POINTS, fn=jnp.subtract).dense(), r"one number.*\(2,\)"),
        (lambda: costs.barycentric(POINTS, [1, 2]), r"weights has shape \(2,\).*\(4,\)"),
        (lambda: costs.barycentric(POINTS, [1, -1, 1, 1]), "non-negative"),
        (lambda: costs.pairwise([np.ones(9999)] * 3).dense(), "too large"),
        (lambda: jaxmot.match(POINTS), r"clouds of points.*costs\.pairwise"),
        (lambda: costs.graph({}), "non-empty dict"),
        (lambda: costs.graph({(0, 0): np.eye(2)}), "two different nodes"),
        (lambda: costs.graph({"ab": np.eye(2)}), "pair of integers"),
        (lambda: costs.graph({(0, 2): np.eye(2)}), r"miss \[1\]"),
        (lambda: costs.graph({(0, 1): np.ones(2)}), r"shape \(2,\), but must be a matrix"),
        (lambda: costs.graph({(0, 1): np.eye(2), (1, 2): np.eye(3)}), r"\(3, 3\).*\(2, 2\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
