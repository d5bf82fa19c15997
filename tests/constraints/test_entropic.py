"""`solve_entropic` under constraints, against SciPy on the explicit dual and finite differences."""

import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import jaxmot
from jaxmot import Status, constraints, costs
from jaxmot._annealing.apart import Apart
from tests import programs, truth
from tests.constraints import cases

GAMMA = 0.5


def narrowed(case, dtype):
    cast = lambda x: x.astype(dtype) if x.dtype.kind == "f" else x
    cost, marginals, own = jax.tree.map(cast, (case.cost, case.marginals, case.constraints))
    return case._replace(cost=cost, marginals=marginals, constraints=own)


def assert_right(case, dtype=np.float32, measured=()):
    own, tolerance = narrowed(case, dtype), 1e-4 if dtype == np.float32 else 1e-9
    options = {"gamma": GAMMA, "tolerance": tolerance, **own.options}
    solution = jaxmot.solve_entropic(own.cost, own.marginals, **options)
    plan = programs.entropic_plan(case.tensor, GAMMA, *case.all_rows, measured=measured)
    close = max(20 * tolerance, 2e-5)
    assert solution.converged and np.abs(solution.plan - plan).sum() < close

    logs = (cases.terms_of(case, solution) - case.tensor) / GAMMA
    np.testing.assert_allclose(np.exp(logs), plan, atol=close / 10)
    used = plan > 0
    cost, entropy = plan[used] @ case.tensor[used], plan[used] @ np.log(plan[used])
    misses = sum(w / 2 * np.sum((rows @ plan.ravel() - b) ** 2) for rows, b, w in measured)
    assert solution.cost == pytest.approx(cost, abs=2 * close)
    assert solution.value == pytest.approx(cost + GAMMA * entropy + misses, abs=close)
    return solution, plan


@pytest.mark.parametrize(
    "kind", ["tensor", "chain", pytest.param("listed", marks=pytest.mark.slow)]
)
def test_margins_and_linear_rows(kind):
    for seed in range(3):
        solution, plan = assert_right(cases.mixed(kind, seed))
        slack = truth.marginal(plan, 2) < cases.mixed(kind, seed).constraints[1].upper - 1e-3
        assert slack.any() and not np.asarray(solution.multipliers[1])[slack].any()
    logs = solution.log_pair_marginal(3, 2)
    np.testing.assert_allclose(np.exp(logs), truth.pair_marginal(plan, 3, 2), atol=1e-4)


@pytest.mark.slow
def test_rows_on_the_edges_of_a_forest_of_exact_marginals():
    """Newton's system falls apart there. Node 0 has three copies, and node 4 has none."""
    rng, shape = np.random.default_rng(0), (3, 4, 2, 3, 2)
    terms = {(0, k): rng.normal(size=(3, shape[k])) for k in (1, 2, 3)} | {(4,): rng.normal(size=2)}
    plan = rng.dirichlet(np.ones(np.prod(shape))).reshape(shape)
    table, matrix = truth.pair_marginal(plan, 1, 0), rng.normal(size=(3, 3, 3))
    sums = np.tensordot(matrix, truth.pair_marginal(plan, 3, 0))
    bounded = (3, 0), matrix, sums - [0, 0.01, np.inf], sums
    own = [constraints.margin((1, 0), table), constraints.linear(*bounded)]
    rows = [programs.margin(shape, (1, 0), table), programs.linear(shape, *bounded)]
    marginals = [truth.marginal(plan, k) for k in range(5)]
    case = cases.Case(costs.graph(terms), programs.terms_tensor(terms), marginals, (), own, rows)
    with mock.patch.object(Apart, "of", wraps=Apart.of) as apart:
        assert assert_right(case)[0].iterations < 30 and apart.called


@pytest.mark.parametrize(
    ("kind", "dimension"), [pytest.param("chain", 0, marks=pytest.mark.slow), ("tensor", 2)]
)
def test_a_martingale_is_fair_given_its_whole_past(kind, dimension, float64):
    assert_right(cases.fair(kind, 0, dimension, shape=(2, 4, 7)), np.float64)


@pytest.mark.parametrize("kind", ["tensor", pytest.param("grids", marks=pytest.mark.slow)])
def test_measurements_of_nodes_that_are_all_free(kind):
    rng, pixels = np.random.default_rng(0), costs.grid([np.arange(2.0), np.arange(3.0)])
    cost = costs.graph({(0, 1): pixels, (1, 2): pixels})
    tensor, seen = np.asarray(cost.dense(), float), rng.random((3, 4, 6))
    data = seen @ rng.dirichlet(np.ones(6)) + rng.normal(0, 0.05, (3, 4))
    own = [constraints.measured([k], seen[k], data[k], 30.0) for k in range(3)]
    rows = [(programs.linear(tensor.shape, [k], seen[k])[0], data[k], 30.0) for k in range(3)]
    case = cases.Case(tensor if kind == "tensor" else cost, tensor, [None] * 3, (0, 1, 2), own, [])
    if kind == "grids":
        case.constraints.append(constraints.margin([1], uniform := np.full(6, 1 / 6)))
        case.rows.append(programs.margin(tensor.shape, [1], uniform))
    solution, plan = assert_right(case, measured=rows)
    for (matrix, b, weight), found in zip(rows, solution.multipliers, strict=False):
        np.testing.assert_allclose(found, weight * (b - matrix @ plan.ravel()), atol=5e-3)


LINE = np.linspace(0, 1, 30)
STEP = (LINE - LINE[:, None]) ** 2
BLUR = np.exp(-((LINE - np.linspace(0, 1, 8)[:, None]) ** 2) / 0.02)


def blurred_course(rng):
    """What BLUR sees of a bell that moves, at five times."""
    centres = np.linspace(*rng.uniform(0.1, 0.9, 2), 5)[:, None]
    bells = np.exp(-((LINE - centres) ** 2) / 10 ** rng.uniform(-2.5, -1, (5, 1)))
    return bells / bells.sum(1, keepdims=True) @ BLUR.T


def seen_on_a_free_chain(own, gamma, **options):
    """The solution, and what BLUR sees of the plan that its multipliers alone make, in NumPy."""
    cost = costs.graph({(k, k + 1): STEP for k in range(4)})
    solution = jaxmot.solve_entropic(cost, gamma=gamma, free=range(5), constraints=own, **options)
    logs = np.asarray(solution.multipliers, float) @ BLUR / gamma
    onward = lambda sent, row: logsumexp(sent + row - STEP / gamma, 1)
    ahead, behind = (
        np.array([*itertools.accumulate(rows[:-1], onward, initial=0 * LINE)])
        for rows in (logs, logs[::-1])
    )
    return solution, softmax(ahead + logs + behind[::-1], 1) @ BLUR.T


def test_measurements_that_no_plan_fits_may_weigh_far_more_than_the_cost():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        gamma, weight = 10 ** rng.uniform(-2, -1), 10 ** rng.uniform(3, 4)
        data = blurred_course(rng) + rng.normal(0, 0.03, (5, 8))
        own = [constraints.measured([k], BLUR, data[k], weight) for k in range(5)]
        solution, seen = seen_on_a_free_chain(own, gamma)
        assert solution.converged and solution.iterations < 600
        np.testing.assert_allclose(np.divide(solution.multipliers, weight), data - seen, atol=2e-3)


@pytest.mark.parametrize("weight", [1e5, 1e8, 1e20])
def test_measurements_that_a_plan_fits_are_met_quickly_at_any_weight(weight):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        gamma, data = 10 ** rng.uniform(-3, -1), blurred_course(rng)
        own = [constraints.measured([k], BLUR, b, weight) for k, b in enumerate(data)]
        solution, seen = seen_on_a_free_chain(own, gamma)
        assert solution.converged and solution.iterations < 100
        np.testing.assert_allclose(seen, data, atol=2e-3)


def test_equations_are_met_beside_others_that_are_only_their_rounding():
    for seed in (3, 12, 19, 25):
        rng = np.random.default_rng(seed)
        gamma, data = 10 ** rng.uniform(-3, -1), blurred_course(rng)
        own = [constraints.linear([k], BLUR, b, b) for k, b in enumerate(data)]
        solution, seen = seen_on_a_free_chain(own, gamma)
        assert data.min() < 1e-9 and solution.converged and solution.iterations < 300
        np.testing.assert_allclose(seen, data, rtol=1e-2, atol=2e-7)


@pytest.mark.slow
def test_heavy_measurements_of_imposed_nodes_only_add_their_misses():
    cost, weights = costs.graph({(0, 1): STEP, (1, 2): STEP}), np.full((3, 30), 1 / 30)
    for seed in range(60):
        rng = np.random.default_rng(seed)
        gamma, weight = 10 ** rng.uniform(-2, -1), 10 ** rng.uniform(3, 4)
        misses = rng.normal(0, 0.03, (2, 8))
        own = [constraints.measured([k], BLUR, BLUR.mean(1) + misses[k], weight) for k in (0, 1)]
        solution = jaxmot.solve_entropic(cost, weights, gamma=gamma, constraints=own)
        np.testing.assert_allclose(np.divide(solution.multipliers, weight), misses, atol=2e-3)


@pytest.mark.slow
def test_narrow_bounds_that_overlap_do_not_make_it_circle():
    for seed in range(150, 170):
        rng = np.random.default_rng(seed)
        gamma, data, width = (
            10 ** rng.uniform(-3, -1),
            blurred_course(rng),
            10 ** rng.uniform(-3, -1),
        )
        own = [constraints.linear([k], BLUR, b - width, b + width) for k, b in enumerate(data)]
        solution, seen = seen_on_a_free_chain(own, gamma)
        assert solution.converged and (abs(seen - data) < width + 2e-3).all()
        held = np.sign(solution.multipliers) * (seen - data)
        assert (held[np.not_equal(solution.multipliers, 0)] < 2e-3 - width).all()


def test_raking_is_iterative_proportional_fitting():
    rng, shape, pairs = np.random.default_rng(0), (3, 4, 5, 6), [(0, 1), (1, 2), (2, 3), (0, 2)]
    seed, counts = rng.lognormal(size=shape), rng.poisson(20, shape).astype(float)
    counts[1, 2], seed[0, 0, 0, :2] = 0, 0
    tables, raked = [truth.pair_marginal(counts, *own) for own in pairs], seed
    for _, (own, table) in itertools.product(range(200), zip(pairs, tables, strict=True)):
        ratio = table / np.maximum(truth.pair_marginal(raked, *own), 1e-300)
        raked = raked * np.expand_dims(ratio, tuple({0, 1, 2, 3} - set(own)))
    with np.errstate(divide="ignore"):
        own = list(map(constraints.margin, pairs, tables))
        solution = jaxmot.solve_entropic(-np.log(seed), gamma=1.0, tolerance=1e-5, constraints=own)
    np.testing.assert_allclose(solution.plan, raked, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.optimised
def test_a_cold_martingale_in_float32(sign):
    x, y = np.linspace(93, 107, 101), np.linspace(90, 110, 201)
    call, fair = sign * np.maximum(y - x[:, None], 0), [constraints.martingale([x, y])]
    solution = jaxmot.solve_entropic(call, gamma=0.01, tolerance=1e-4, constraints=fair)
    drifts = (np.asarray(solution.plan, float) * (y - x[:, None])).sum(1)
    assert solution.converged and np.abs(drifts).sum() < 1.1e-4 and solution.iterations < 150
    assert -1e-3 < solution.cost - jaxmot.solve_exact(call, constraints=fair).cost < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("price", ["rho", "unmatched_cost"])
def test_relaxed_marginals_meet_their_own_conditions(price, float64):
    case = cases.fair("tensor", 0, shape=(4, 6))
    cap = constraints.linear([1], np.eye(6)[2:3], upper=0.1)
    case = case._replace(constraints=[*case.constraints, cap])
    weights = [case.marginals[0], 2 * case.marginals[1]]
    options = {price: [None, 0.3], "gamma": GAMMA, "tolerance": 1e-9, "entropy": "plain"}
    solution = jaxmot.solve_entropic(case.cost, weights, **options, **case.options)
    plan, f = np.asarray(solution.plan), np.asarray(solution.potentials[1])
    logs = (cases.terms_of(case, solution) - case.tensor) / GAMMA
    np.testing.assert_allclose(np.exp(logs), plan, atol=1e-9)
    np.testing.assert_allclose(case.rows[0][0] @ plan.ravel(), 0, atol=1e-8)
    np.testing.assert_allclose([*plan.sum(1), plan.sum(0)[2]], [*weights[0], 0.1], atol=1e-8)
    if price == "rho":
        np.testing.assert_allclose(plan.sum(0), weights[1] * np.exp(-f / 0.3), atol=1e-8)
    else:
        np.testing.assert_allclose(np.minimum(weights[1] - plan.sum(0), 0.3 - f), 0, atol=1e-8)


def layer(inputs, kind):
    """Its margin and prices move in ways that keep them consistent."""
    points, weights = cases.prices((3, 4, 5))
    points[1] = points[1] * (1 + inputs["stretch"]) - 100 * inputs["stretch"]
    table = jnp.exp(inputs["table"])
    own = [
        constraints.linear(
            (2, 1), inputs["A"], *(inputs["bounds"] + np.array([[0.0, -9, -9], [0, 0, 9]]))
        ),
        constraints.measured([2], inputs["seen"], inputs["b"], inputs["weight"]),
    ]
    terms = {(0, 1): inputs["first"], (1, 2): inputs["second"]}
    options = {"gamma": inputs["gamma"], "tolerance": 1e-12, "free": [1, 2]}
    if kind == "martingale":
        own.append(constraints.martingale(points))
        marginals = [weights[0] * (1 + inputs["stretch"]), None, None]
    elif kind == "margin":
        own.append(constraints.margin((0, 1), table / table.mean() / 10))
        marginals, options = None, options | {"structure": "dense"}
    else:
        marginals, options = None, options | {"free": [0, 1, 2]}
    solution = jaxmot.solve_entropic(costs.graph(terms), marginals, constraints=own, **options)
    read = solution.pair_marginal(0, 2)[1, 3] + solution.multipliers[1][0] + solution.cost
    return jnp.stack([solution.value, read]), solution.converged


@pytest.mark.parametrize(
    "kind", ["martingale", *(pytest.param(k, marks=pytest.mark.slow) for k in ("margin", "free"))]
)
def test_derivatives_in_the_cost_and_in_every_part_of_a_constraint(kind, float64):
    rng = np.random.default_rng(0)
    shapes = {"first": (3, 4), "second": (4, 5), "A": (3, 5, 4), "seen": (2, 5), "table": (3, 4)}
    inputs = {name: rng.normal(size=shape) / 2 for name, shape in shapes.items()}
    inputs |= {"b": rng.random(2), "weight": 5.0, "gamma": 0.7, "stretch": 0.1}
    inputs["bounds"] = np.array([[0.05, -0.1, 0.0]])

    def weighted(inputs, weights):
        outputs, converged = layer(inputs, kind)
        return outputs @ weights, converged

    both = jax.jit(jax.value_and_grad(weighted, has_aux=True))
    for weights in np.eye(2):
        (_, converged), slopes = both(inputs, weights)
        assert converged
        for name, value in inputs.items():
            move = 1e-5 * rng.normal(size=np.shape(value))
            moved = lambda x: inputs | {name: x if np.ndim(x) else float(x)}  # noqa: B023
            high, low = (both(moved(value + sign * move), weights)[0][0] for sign in (1, -1))
            change = np.vdot(np.asarray(slopes[name]), move)
            assert change == pytest.approx(float(high - low) / 2, rel=1e-4, abs=1e-10), name


def test_in_a_batch_each_member_has_its_own_status():
    x, y = np.float32([-1, 1]), np.float32([-2, 0, 2])
    earlier = np.stack([x, x / 2, 3 * x, np.nan * x, x + 0.02])

    def solved(x):
        fair = constraints.martingale([x, y])
        return jaxmot.solve_entropic(np.eye(2, 3, dtype=np.float32), constraints=[fair])

    batch = jax.jit(jax.vmap(solved))(earlier)
    codes = [Status.CONVERGED] * 2 + [Status.INFEASIBLE, Status.INVALID_SETTING]
    assert batch.status.code[:4].tolist() == codes and not batch.converged[4]
    assert batch.multipliers[0][0].shape == (5, 2) and np.isnan(batch.value[3])
    np.testing.assert_allclose(batch.plan[:2] @ y, earlier[:2] / 2, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["factored", "quadrature"])
def test_terms_on_one_node_run_on_structures_that_hold_no_others(structure):
    x = np.random.default_rng(0).normal(size=(3, 6, 1))
    rows = [([k], x[k].T, x[k].mean() + 0.5, np.inf) for k in (1, 2)]
    own = [constraints.linear(*args) for args in rows]
    options = {"gamma": 1.0, "tolerance": 1e-4, "structure": structure, "free": [1, 2]}
    solution = jaxmot.solve_entropic(costs.pairwise(x), constraints=own, **options)
    blocks = [programs.linear((6,) * 3, *args) for args in rows]
    first = programs.margin((6,) * 3, [0], np.full(6, 1 / 6))
    plan = programs.entropic_plan(truth.pairwise_tensor(x), 1.0, first, *blocks)
    assert np.max(solution.multipliers) > 0.1
    np.testing.assert_allclose(solution.plan, plan, atol=2e-4)


@pytest.mark.slow
def test_second_derivatives_from_a_warm_start_and_through_an_export(float64):
    x, y = np.array([-1.0, 1]), np.array([-3.0, -1, 0, 3])

    def solved(stretch, **options):
        fair = constraints.martingale([stretch * x, y])
        options |= {"gamma": 0.5, "tolerance": 1e-12, "free": [1], "entropy": "relative"}
        return jaxmot.solve_entropic(abs(y - x[:, None]), constraints=[fair], **options)

    exported = jax.export.deserialize(jax.export.export(jax.jit(solved))(1.0).serialize())
    first = exported.call(1.0)
    assert first.converged and first.multipliers[0][0].shape == (2,)
    low, middle, high = (exported.call(1.0 + step).value for step in (-1e-3, 0.0, 1e-3))
    curvature = jax.jit(jax.hessian(lambda s: solved(s, init=first.potentials).value))(1.0)
    np.testing.assert_allclose(curvature, (low - 2 * middle + high) / 1e-6, rtol=1e-4)
