"""pandas' labels put the arguments of a call in one order, and what is ambiguous is refused."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmot
from jaxmot import constraints, costs, losses

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((4, 3)), list("abcd"), ["x", "y", "z"])
ROWS = pd.Series([1.0, 2, 3, 4], TABLE.index)
COLUMNS = pd.Series([5.0, 3, 2], TABLE.columns)
CLOUDS = [pd.DataFrame(RNG.normal(size=(len(p), 2)), p.index, ["u", "v"]) for p in (ROWS, COLUMNS)]
BARE = [x.to_numpy() for x in CLOUDS], [ROWS.to_numpy(), COLUMNS.to_numpy()]


def turned(labelled):
    """The same data, with every axis in another order."""
    for axis, size in enumerate(labelled.shape):
        labelled = labelled.take(np.roll(np.arange(size), 1), axis)
    return labelled


TURNED = [turned(ROWS), turned(COLUMNS)]


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize(
    "read",
    [
        lambda *given: jaxmot.solve(*given).plan,
        lambda *given: jaxmot.solve_entropic(*given).plan,
        lambda *given: jaxmot.solve_exact(*given).indices,
        lambda *given: jax.jit(lambda: jaxmot.round_plan(*given))(),
        lambda *given: jaxmot.pdaam.prepare(*given),
        lambda cost, marginals: jaxmot.batch.pad([cost], [marginals]),
    ],
    ids=["solve", "entropic", "exact", "round_plan", "pdaam", "pad"],
)
def test_marginals_follow_their_table(read):
    assert_same(read(TABLE, TURNED), read(TABLE.to_numpy(), BARE[1]))


def crossed(a, b):
    return a[0] * b[1]


@pytest.mark.parametrize(
    "make",
    [
        costs.pairwise,
        costs.barycentric,
        costs.coulomb,
        costs.chain,
        lambda x: costs.from_function(crossed, x),
        lambda x: costs.graph({(0, 1): costs.pairwise(x)}),
    ],
)
def test_weights_follow_their_cloud_and_columns_each_other(make):
    cost = make([CLOUDS[0], CLOUDS[1][["v", "u"]]])
    np.testing.assert_array_equal(cost.dense(), make(BARE[0]).dense())
    expected = jaxmot.solve_exact(make(BARE[0]), BARE[1]).cost
    for own in (cost, pickle.loads(pickle.dumps(cost))):
        assert jaxmot.solve_exact(own, TURNED).cost == expected


def test_a_cost_keeps_its_labels_through_jit_and_an_export():
    cost, marginals = costs.pairwise(CLOUDS), lambda own: jaxmot.batch.pad([own], [TURNED])[1]
    exported = jax.export.deserialize(jax.export.export(jax.jit(marginals))(cost).serialize())
    assert_same(exported.call(cost), [p[None] for p in BARE[1]])


def test_prices_terms_and_the_other_functions():
    prices = [ROWS / 10, COLUMNS / 10]
    for solve in (jaxmot.solve_exact, jaxmot.match):
        found = solve(TABLE, unmatched_cost=list(map(turned, prices)))
        assert found.cost == solve(TABLE.values, unmatched_cost=[c.values for c in prices]).cost
    terms = costs.graph({(0, 1): TABLE, (2, 1): turned(TABLE), (0,): TURNED[0]}).dense()
    bare = {(0, 1): TABLE.values, (2, 1): np.roll(TABLE, 1, 0), (0,): ROWS.values}
    np.testing.assert_array_equal(terms, costs.graph(bare).dense())

    clouds = [CLOUDS[0], CLOUDS[1][["v", "u"]]]
    assert_same(jaxmot.barycenter(clouds, TURNED).points, jaxmot.barycenter(*BARE).points)
    assert losses.divergence(clouds, TURNED, gamma=1.0) == losses.divergence(*BARE, gamma=1.0)
    views = [CLOUDS[0], turned(CLOUDS[0])]
    assert losses.matching_gap(views) == losses.matching_gap([BARE[0][0]] * 2)


@pytest.mark.parametrize("cost", [TABLE, TABLE.to_numpy()], ids=["labelled", "bare"])
def test_constraints_follow_the_cost_or_else_the_first_labels(cost):
    plan, matrix = (
        np.outer(ROWS, COLUMNS) / 10,
        pd.DataFrame(np.eye(3)[:2], ["p", "q"], list("xyz")),
    )
    margin = constraints.margin((1, 0), turned(pd.DataFrame(plan, ROWS.index, COLUMNS.index)).T)
    vertex = jaxmot.solve_exact(cost, [ROWS, COLUMNS], constraints=[margin])
    np.testing.assert_allclose(vertex.masses, plan.ravel())

    rows = constraints.linear([1], turned(matrix), *[pd.Series({"p": 1.0, "q": 7.0})] * 2)
    first = constraints.linear([1], matrix, lower=0)
    vertex = jaxmot.solve_exact(cost, [ROWS, None], free=[1], constraints=[first, rows])
    np.testing.assert_allclose(np.bincount(vertex.indices[:, 1], vertex.masses), [1, 7, 2])

    prices = [pd.Series([2, 1, -1, -1 / 4], ROWS.index), pd.Series([3, -5, 3], COLUMNS.index)]
    prices[0] += 0.6 - prices[0] @ ROWS / 10
    solve = lambda own: jaxmot.solve_exact(
        cost, [ROWS, COLUMNS], constraints=[constraints.martingale(own)]
    )
    assert solve(list(map(turned, prices))).cost == solve([x.values for x in prices]).cost


DAYS = pd.date_range("2020-01-01", periods=4)
SPELLINGS = {
    "floats": ([3, -1, 2, 0], [3.0, -1.0, 2.0, 0.0]),
    "text": (["10", "20", "30", "40"], [10, 20, 30, 40]),
    "codes": (["01", "02", "00", "10"], [1, 2, 0, 10]),
    "dates": (DAYS, DAYS.strftime("%Y-%m-%d")),
    "counted": (ROWS.index, pd.DataFrame({"key": ROWS.index}).value_counts(sort=False).index),
    "levels": [pd.MultiIndex.from_product([["f", "m"], ages]) for ages in ([1, 2], [1.0, 2.0])],
    "typed": (ROWS.index, ["A", "b ", " C", "d"]),
    "both cases": (list("aAbB"), list("aAbB")),
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_labels_that_a_file_or_a_merge_has_respelled_are_the_same(kind):
    expected = jaxmot.solve_exact(TABLE, BARE[1]).cost
    for of_table, of_rows in itertools.permutations(SPELLINGS[kind]):
        given = [turned(ROWS.set_axis(of_rows)), COLUMNS]
        assert jaxmot.solve_exact(TABLE.set_axis(of_table), given).cost == expected


def test_marginals_may_be_the_entries_of_a_series():
    found = jaxmot.solve_exact(TABLE, pd.Series(TURNED, ["supply", "demand"]))
    assert found.cost == jaxmot.solve_exact(TABLE, BARE[1]).cost


def test_a_plot_reads_clouds_and_weights_as_the_solver_did():
    clouds = [CLOUDS[0], CLOUDS[1][["v", "u"]]]
    ax = jaxmot.plot.barycenter(jaxmot.barycenter(clouds, TURNED), clouds, TURNED)
    for dots, cloud, weights in zip(ax.collections, *BARE, strict=False):
        np.testing.assert_array_equal(dots.get_offsets(), cloud)
        np.testing.assert_allclose(dots.get_sizes() / dots.get_sizes().sum(), weights / 10)


def test_unrelated_labels_are_read_by_position():
    expected = jaxmot.solve_exact(TABLE, BARE[1]).cost
    for index in (range(4), list("efgh"), ["a", "b", "c", "e"], ["a", "b", "c", "D"]):
        assert jaxmot.solve_exact(TABLE, [ROWS.set_axis(index), COLUMNS]).cost == expected
    lagged = [CLOUDS[0], CLOUDS[1].set_axis(["v", "w"], axis=1)]
    assert costs.from_function(jnp.dot, lagged).shape == (4, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmot.solve(TABLE, [ROWS.set_axis(list("bace")), None]), "lacks 'd'.*to_numpy"),
        (
            lambda: jaxmot.solve(TABLE.set_axis(list("aabb")), [ROWS.set_axis(list("abab")), None]),
            "repeated",
        ),
        (lambda: jaxmot.solve(TABLE[:3], [COLUMNS, ROWS[:3]]), "labels of node 1.*Transpose"),
        (
            lambda: costs.graph({(0, 1): TABLE, (0, 2): costs.pairwise([turned(CLOUDS[0])] * 2)}),
            "another order",
        ),
        (lambda: costs.of_sum(jnp.square, TABLE), r"points is a DataFrame.*column.*to_numpy"),
        (lambda: jaxmot.solve(np.ones((3,) * 4), TABLE), "marginals is a DataFrame"),
        (lambda: jaxmot.grid_barycenter(TABLE), "images is a DataFrame"),
        (lambda: losses.divergence(TABLE), "points is a DataFrame"),
        (lambda: jaxmot.solve_exact([BARE[0][0]] * 3), r"costs.pairwise.*np.stack"),
        (lambda: jax.jit(jaxmot.solve)([ROWS.values] * 2), r"costs.pairwise.*np.stack"),
        (lambda: jaxmot.match(BARE[0]), r"costs.pairwise.*np.stack"),
        (lambda: jaxmot.solve_exact(TABLE, free=[False, True]), "booleans.*flatnonzero"),
        (lambda: jaxmot.solve(TABLE, free=np.array([True, False])), "booleans.*flatnonzero"),
        (lambda: constraints.margin([True, False], TABLE), "flatnonzero"),
    ],
)
def test_ambiguous_input_is_refused_with_the_ways_to_say_it(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
