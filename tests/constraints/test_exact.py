"""`solve_exact` under constraints, against HiGHS on the full program."""

import itertools
import pickle

import numpy as np
import pytest

import jaxmot
from jaxmot import constraints, costs
from tests import programs
from tests.constraints import cases

KINDS = ["tensor", "chain", "cycle", "listed"]
X, Y = np.linspace(93, 107, 8), np.linspace(92, 108, 9)
CALL = np.maximum(Y - X[:, None], 0)


@pytest.fixture(params=["whole", "interior", "priced"])
def start(request, monkeypatch):
    """Each way that the planner can start column generation."""
    module = "jaxmot._exact.constrained.optimise"
    monkeypatch.setattr(f"{module}.repays_interior", lambda *_: request.param != "whole")
    monkeypatch.setattr(f"{module}.eliminates_quickly", lambda *_: request.param != "priced")


def assert_optimal(case, prices=None):
    vertex = jaxmot.solve_exact(case.cost, case.marginals, unmatched_cost=prices, **case.options)
    rows = case.rows if prices else case.all_rows
    best = programs.optimum(case.tensor, case.marginals, *rows, prices=prices)
    assert vertex.converged and vertex.cost == pytest.approx(best, rel=1e-8, abs=1e-10)
    assert vertex.lower_bound <= best + 1e-10

    plan = np.zeros(case.tensor.shape)
    np.add.at(plan, tuple(vertex.indices.T), vertex.masses)
    for matrix, lower, upper in rows:
        sums = matrix @ plan.ravel()
        assert (lower - 1e-10 <= sums).all() and (sums <= upper + 1e-10).all()
    assert (cases.terms_of(case, vertex) <= case.tensor + 1e-13).all()

    dual = sum(
        f @ p for f, p in zip(vertex.potentials, case.marginals, strict=True) if p is not None
    )
    dual += vertex.potentials[0][0] * (len(case.free) == plan.ndim)
    for own, found, (_, lower, upper) in zip(
        case.constraints, vertex.multipliers, case.rows, strict=True
    ):
        if not hasattr(own, "points"):
            found = found.ravel()
            dual += found[found > 0] @ lower[found > 0] + found[found < 0] @ upper[found < 0]
    assert dual == pytest.approx(best, rel=1e-8, abs=1e-10)
    return vertex


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("free", [(), (2,), (0, 2), (0, 1, 2, 3)])
def test_margins_and_linear_rows(kind, free, start):
    for seed in range(2):
        assert_optimal(cases.mixed(kind, seed, free))


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize(("dimension", "free"), [(0, ()), (2, ()), (0, (1, 2))])
def test_a_martingale_is_fair_given_its_whole_past(kind, dimension, free, start):
    vertex = assert_optimal(cases.fair(kind, 0, dimension, free))
    dates = {"tensor": (4, 5, 6), "chain": (6,), "cycle": (4, 6)}[kind]
    assert vertex.multipliers[0][2].shape == dates + (dimension,) * bool(dimension)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("prices", [[0.1, None, 0.3, 0.0], [-0.5, -0.5, 0.1, 0.0], [-9.0] * 4])
def test_mass_may_stay_behind(kind, prices, start):
    case = cases.fair(kind, 1)
    case.marginals[2] = 1.3 * case.marginals[2]
    assert_optimal(case, prices)


def test_the_bounds_of_a_call_struck_at_the_first_price():
    fair = [constraints.martingale([X, Y])]
    low, high = (jaxmot.solve_exact(sign * CALL, constraints=fair) for sign in (1, -1))
    assert (low.cost, -high.cost) == pytest.approx((0.66455026, 1.08333333), abs=1e-8)
    assert low.converged and high.converged
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(low)).multipliers, low.multipliers)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_payoff_with_a_wide_optimal_face(sign):
    case = cases.fair("tensor", 0, shape=(14, 17, 20))
    asian = sign * np.maximum(sum(np.ix_(*case.constraints[0].points)) / 3 - 100, 0)
    vertex = assert_optimal(case._replace(cost=asian, tensor=asian))
    assert len(vertex.masses) <= 14 + 17 + 20 + 14 + 14 * 17


def test_hard_input_keeps_its_proof(start):
    for scale, huge in itertools.product([1e-9, 1e9], [1e12, np.inf]):
        cost = np.where(abs(Y - X[:, None]) > 5, huge, CALL)
        own = constraints.martingale([scale * X, scale * Y])
        vertex = jaxmot.solve_exact(cost / scale, [np.ones(8) * 9, np.ones(9) * 8], constraints=own)
        rows = programs.martingale([X, Y])
        best = programs.optimum(np.where(cost < 99, cost, np.inf), [[9] * 8, [8] * 9], rows)
        assert vertex.converged and scale * vertex.cost == pytest.approx(best, rel=1e-8)


def test_zero_weights_zero_cells_and_marginals_that_touch(start):
    case = cases.fair("tensor", 0, shape=(5, 7))
    points = [np.linspace(-2, 2, 5), np.linspace(-3, 3, 7)]
    weights = [np.array([0, 1, 2, 1, 0]) / 4, np.array([0, 1, 0, 6, 0, 1, 0]) / 8]
    own, rows = constraints.martingale(points), programs.martingale(points)
    assert_optimal(case._replace(marginals=weights, constraints=[own], rows=[rows]))
    case.tensor[0] = np.nan
    assert jaxmot.solve_exact(case.tensor, weights, constraints=[own]).converged


def test_data_that_agree_only_to_float32(start):
    plan = np.random.default_rng(0).random((4, 5, 6), np.float32)
    tables = {(0, 1): plan.sum(2), (1, 2): plan.sum(0), (0, 2): plan.sum(1)}
    cost = np.random.default_rng(1).random(plan.shape)
    vertex = jaxmot.solve_exact(cost, constraints=[constraints.margin(*x) for x in tables.items()])
    rows = [(own, programs.summing(plan.shape, own) @ plan.ravel().astype(float)) for own in tables]
    best = programs.optimum(cost, [None] * 3, *(programs.margin(plan.shape, *x) for x in rows))
    assert vertex.converged and vertex.cost == pytest.approx(best, rel=1e-5)


def test_eight_dates_need_no_tensor_and_are_their_steps_apart():
    points, _ = cases.prices(range(25, 41, 2))
    steps = {(k, k + 1): abs(points[k + 1] - points[k][:, None]) for k in range(7)}
    vertex = jaxmot.solve_exact(costs.graph(steps), constraints=[constraints.martingale(points)])
    uniform = lambda step: [np.full(n, 1 / n) for n in step.shape]
    each = (
        programs.optimum(step, uniform(step), programs.martingale(points[k : k + 2]))
        for (k, _), step in steps.items()
    )
    assert vertex.converged and vertex.cost == pytest.approx(sum(each), rel=1e-8)
    pasts = np.unique(vertex.indices[:, :7], axis=0, return_inverse=True)[1]
    moves = points[7][vertex.indices[:, 7]] - points[6][vertex.indices[:, 6]]
    assert np.abs(np.bincount(pasts, vertex.masses * moves)).max() < 1e-12

    own = {"constraints": [constraints.martingale(points)], "max_entries": 10_000}
    with pytest.warns(UserWarning, match="fair only given the dates"):
        assert jaxmot.solve_exact(costs.graph(steps), **own).cost == pytest.approx(vertex.cost)


def test_an_infeasible_set_names_its_constraint(start):
    case = cases.mixed("chain", 0)
    beyond = constraints.linear([2], [np.eye(6)[0]], lower=0.9)
    own = [*case.constraints[:2], beyond, case.constraints[2]]
    with pytest.raises(ValueError, match=r"constraints\[2\] \(linear on nodes \(2,\)\).*before"):
        jaxmot.solve_exact(case.cost, case.marginals, free=[2], constraints=own)
    # Each coordinate is in convex order, but the pairs are not.
    x, y = np.array([[1.0, 1], [-1, -1]]), np.array([[2.0, -2], [-2, 2]])
    with pytest.raises(ValueError, match=r"constraints\[0\] \(martingale\)"):
        jaxmot.solve_exact(np.eye(2), constraints=[constraints.martingale([x, y])])
    nothing = costs.listed([], [], (2, 2))
    for allowed in ([[0, 0], [np.inf] * 2], np.full((2, 2), np.inf), nothing):
        with pytest.raises(ValueError, match="avoids the forbidden"):
            jaxmot.solve_exact(allowed, constraints=[constraints.linear([0], [[1, 1]], 0)])


def test_a_program_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr("jaxmot._planner.table.PROGRAM_BYTES", 2**50)
    triples = costs.graph(
        {(k, k + 1, k + 2): np.arange(64).reshape(4, 4, 4) % 7 for k in range(14)}
    )
    for cost, own in [(CALL, [constraints.martingale([X, Y])]), (triples, [])]:
        with pytest.raises(MemoryError, match="more than this machine's memory"):
            jaxmot.solve_exact(cost, constraints=own)


def test_free_nodes_of_a_star_and_of_a_long_chain(start):
    grid, rng = np.linspace(0, 1, 9), np.random.default_rng(0)
    step, ends = (grid - grid[:, None]) ** 2, list(rng.dirichlet(np.ones(9), 3))
    for scopes, marginals in [
        ([(0, 3), (1, 3), (2, 3)], [*ends, None]),
        ([(0, 1), (1, 2), (2, 3)], [ends[0], None, None, ends[1]]),
        ([(0, 1), (2, 3)], [None, None, None, ends[1]]),
        ([(0, 1), (2, 3), (3, 4)], [None, None, ends[0], None, ends[1]]),
    ]:
        terms = {own: step + rng.random(9) for own in scopes}
        free = tuple(k for k, p in enumerate(marginals) if p is None)
        case = cases.Case(costs.graph(terms), programs.terms_tensor(terms), marginals, free, [], [])
        vertex = assert_optimal(case)
        assert vertex.masses @ case.tensor[*vertex.indices.T] == pytest.approx(vertex.cost)
