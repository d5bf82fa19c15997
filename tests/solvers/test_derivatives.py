"""Derivatives against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._support.compiling import enable_x64
from tests import families, truth

SHAPE = (4, 3, 5)
COST, MARGINALS = families.problem(SHAPE)
POINTS = [np.random.default_rng(n).normal(size=(n, 2)) for n in SHAPE]


def smooth(cost, marginals=None, gamma=0.3, **options):
    tolerance = 1e-13 if jax.config.jax_enable_x64 else 1e-5
    return jaxmot.solve_entropic(cost, marginals, gamma=gamma, tolerance=tolerance, **options)


def outputs(solution):
    """Every differentiable output, as one vector."""
    parts = solution.value, solution.cost, solution.plan, solution.pair_marginal(2, 0)
    return jnp.concatenate([jnp.ravel(part) for part in (*parts, *solution.potentials)])


def normalised(vectors):
    return [p / p.sum() for p in vectors]


def direction_for(argument, seed=1):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: rng.normal(size=np.shape(x)), argument)


def difference(function, argument, direction, step=1e-5):
    moved = lambda t: jax.tree.map(lambda x, d: x + t * d, argument, direction)
    return (np.asarray(function(moved(step))) - np.asarray(function(moved(-step)))) / (2 * step)


def inner(a, b):
    return sum(np.vdot(x, y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def assert_derivatives(function, argument):
    """Forward and reverse mode both match finite differences to 1e-5."""
    direction = direction_for(argument)
    expected = difference(jax.jit(function), argument, direction)
    weights = direction_for(expected, seed=2)

    @jax.jit
    def both(argument):
        gradient = jax.grad(lambda x: jnp.vdot(function(x), weights))(argument)
        return jax.jvp(function, (argument,), (direction,))[1], gradient

    forward, gradient = both(argument)
    np.testing.assert_allclose(forward, expected, rtol=1e-5, atol=1e-8)
    assert inner(gradient, direction) == pytest.approx(np.vdot(expected, weights), rel=1e-5)


@pytest.mark.versions
def test_every_output_in_the_cost_the_marginals_and_gamma(float64):
    def function(argument):
        cost, vectors, mass, gamma = argument
        return outputs(smooth(cost, [mass * p for p in normalised(vectors)], gamma))

    assert_derivatives(function, (COST, MARGINALS, 2.0, 0.3))


def test_the_matrix_free_solve(float64, monkeypatch):
    monkeypatch.setattr("jaxmot._annealing.hessian.solves_directly", lambda *_: False)
    cost, marginals = families.problem((5, 3, 4))  # a shape that is not compiled already
    function = lambda x: outputs(smooth(x[0], normalised(x[1])))
    assert "getrf" not in jax.jit(jax.jacfwd(function)).lower((cost, marginals)).as_text()
    assert_derivatives(function, (cost, marginals))


@pytest.mark.parametrize(("gamma", "streamed"), [(0.5, False), (2e-4, True)])
@pytest.mark.slow
def test_points_behind_a_factored_cost(gamma, streamed, float64):
    solve = lambda x: smooth(
        costs.pairwise(x), MARGINALS, gamma, structure="factored", method="newton"
    )
    assert solve(POINTS)._plan.kernel.streamed == streamed
    assert_derivatives(lambda x: outputs(solve(x))[: None if gamma > 0.1 else 2], POINTS)


@pytest.mark.slow
def test_edges_and_marginals_of_a_graph(float64):
    edges, marginals = families.graph_problem("cycle")
    function = lambda x: outputs(smooth(costs.graph(x[0]), normalised(x[1]), x[2]))
    assert_derivatives(function, (edges, marginals, 0.3))


@pytest.mark.slow
def test_a_free_node(float64):
    edges, marginals = families.graph_problem("star")
    marginals[1] = None
    assert_derivatives(lambda e: smooth(costs.graph(e), marginals, free=[1]).marginal(1), edges)


def test_the_value_has_the_envelope_gradient_and_needs_no_linear_solve(float64):
    value = lambda *x: smooth(*x).value
    in_cost, in_marginals, in_gamma = jax.grad(value, (0, 1, 2))(COST, MARGINALS, 0.3)
    solution = smooth(COST, MARGINALS)
    np.testing.assert_allclose(in_cost, solution.plan, atol=1e-12)
    assert in_gamma == pytest.approx(float(jnp.vdot(solution.plan, jnp.log(solution.plan))))
    for gradient, f in zip(in_marginals, solution.potentials, strict=True):
        np.testing.assert_allclose(gradient, f + 0.3 / 3, atol=1e-10)

    program = lambda field: str(jax.make_jaxpr(jax.grad(lambda c: getattr(smooth(c), field)))(COST))
    assert "linear_solve" not in program("value")
    assert "linear_solve" in program("cost")


def test_the_default_gamma_adds_its_own_slope_to_the_plan(float64):
    solve = lambda cost: jaxmot.solve_entropic(cost, MARGINALS, tolerance=1e-12)
    gradient, solution = jax.grad(lambda c: (solve(c).value, solve(c)), has_aux=True)(COST)
    assert solution.gamma == pytest.approx(0.05 * COST.std())
    in_gamma = (solution.value - solution.cost) / solution.gamma
    of_gamma = 0.05 * (COST - COST.mean()) / (COST.size * COST.std())
    np.testing.assert_allclose(gradient, solution.plan + in_gamma * of_gamma, atol=1e-12)


@pytest.mark.parametrize("field", ["value", "cost"])
def test_hessians(field, float64):
    function = lambda x: getattr(smooth(costs.pairwise([x, *POINTS[1:]]), MARGINALS, 1.0), field)
    direction = direction_for(POINTS[0])
    expected = difference(jax.jit(jax.grad(function)), POINTS[0], direction)
    hessian = jax.hessian(function) if field == "value" else jax.jit(jax.jacrev(jax.grad(function)))
    np.testing.assert_allclose(np.tensordot(hessian(POINTS[0]), direction), expected, rtol=1e-5)


def test_jacobians_under_vmap_scan_and_checkpoint(float64):
    layer = lambda cost: smooth(cost, MARGINALS).pair_marginal(0, 1)
    batch, direction = np.stack([COST, 2 * COST]), direction_for(COST)
    expected = [difference(jax.jit(layer), cost, direction) for cost in batch]
    scanned = lambda c: jax.lax.scan(lambda _, x: (None, jax.checkpoint(layer)(x)), None, c)[1]
    for jacobians in (
        jax.vmap(jax.jacfwd(layer))(batch),
        jax.jacrev(jax.vmap(layer))(batch).sum(3),
        jax.jit(jax.jacrev(scanned))(batch).sum(3),
    ):
        np.testing.assert_allclose(np.tensordot(jacobians, direction, 3), expected, atol=1e-8)


@pytest.mark.slow
def test_the_gradient_of_a_long_batch(float64):
    batch = np.random.default_rng(0).normal(size=(70, 3, 4, 2))
    total = jax.jit(lambda xs: jax.vmap(lambda x: smooth(costs.pairwise(x)).cost)(xs).sum())
    direction = direction_for(batch)
    slope = np.vdot(jax.grad(total)(batch), direction)
    assert slope == pytest.approx(difference(total, batch, direction), rel=1e-5)


def test_zero_weights_and_forbidden_tuples(float64):
    mask = np.arange(4) > 0
    forbidden = np.where(COST > 0.8, np.inf, np.where(mask[:, None, None], 0, np.nan))

    def function(x):
        solution = smooth(
            x[0] + forbidden, normalised([jnp.where(mask, x[1], 0), *MARGINALS[1:]]), x[2]
        )
        return jnp.append(solution.plan.ravel(), jnp.array([solution.value, solution.cost]))

    assert_derivatives(function, (COST, MARGINALS[0], 0.3))


@pytest.mark.parametrize(
    "make",
    [
        lambda x: costs.pairwise(x, fn=costs.euclidean),
        lambda x: costs.pairwise(x, fn=lambda a, b: jnp.linalg.norm(a - b)),
        lambda x: costs.from_function(lambda a, b, c: jnp.linalg.norm(a - b) + b @ c, x),
        costs.coulomb,
    ],
    ids=["euclidean", "a plain norm", "from_function", "coulomb"],
)
@pytest.mark.slow
def test_coincident_points(make, float64):
    assert_derivatives(lambda x: smooth(make([x, x, x])).cost, POINTS[0])


def test_padding_points_may_be_nan():
    points = [np.vstack([POINTS[0], [np.nan, np.inf]]), *POINTS[1:]]
    marginals = [np.append(MARGINALS[0], 0), *MARGINALS[1:]]
    gradient = jax.grad(lambda x, p: smooth(costs.pairwise(x), p).value)
    padded, plain = gradient(points, marginals), gradient(POINTS, MARGINALS)
    np.testing.assert_allclose(padded[0], np.vstack([plain[0], [0, 0]]), atol=1e-4)
    np.testing.assert_allclose(padded[1], plain[1], atol=1e-4)


def test_float32_gradients_are_finite_and_close_to_float64():
    gradient = jax.jit(jax.grad(lambda *x: smooth(*x, method="newton").cost, (0, 2)))
    for weights, gamma in [("random", 0.1), ("random", 5e-3), ("extreme", 0.1), ("extreme", 5e-3)]:
        arguments = *families.problem(SHAPE, weights=weights), gamma
        single = gradient(*arguments)
        with enable_x64(True):
            double = gradient(*arguments)
        for a, b in zip(single, double, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5 / gamma)  # the tolerance, in units of γ


def test_memory_does_not_depend_on_the_iteration_count():
    def temporaries(cap):
        loss = lambda cost: jaxmot.solve_entropic(cost, max_iterations=cap).cost
        return jax.jit(jax.grad(loss)).lower(COST).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(10**6) == temporaries(10) < 50_000


def test_solve_has_the_subgradient_of_the_linear_program(float64):
    solve = lambda cost, p: jaxmot.solve(cost, p, accuracy=1e-8, method="newton")
    with_plan = lambda *x: (solve(*x).cost, solve(*x).plan)
    (in_cost, in_marginals), plan = jax.grad(with_plan, (0, 1), has_aux=True)(COST, MARGINALS)
    np.testing.assert_allclose(in_cost, plan)
    for gradient, f in zip(in_marginals, solve(COST, MARGINALS).potentials, strict=True):
        np.testing.assert_allclose(gradient, f)

    direction = direction_for(COST), [d - d.mean() for d in direction_for(MARGINALS)]
    expected = difference(lambda x: truth.optimum(*x), (COST, MARGINALS), direction)
    assert inner((in_cost, in_marginals), direction) == pytest.approx(expected, rel=1e-4)
    forward = jax.jvp(lambda *x: solve(*x).cost, (COST, MARGINALS), direction)[1]
    assert forward == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_subgradient_reaches_the_edges_of_a_graph():
    edges, marginals = families.graph_problem("star", np.float32)
    solve = lambda e: (lambda s: (s.cost, s))(jaxmot.solve(costs.graph(e), marginals))
    gradient, solution = jax.jit(jax.grad(solve, has_aux=True))(edges)
    for edge, matrix in gradient.items():
        np.testing.assert_allclose(matrix, truth.pair_marginal(solution.plan, *edge), atol=1e-6)


@pytest.mark.parametrize(
    "differentiate",
    [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f)), lambda f: jax.grad(jax.jit(f))],
)
@pytest.mark.versions
def test_differentiating_the_plan_of_solve_points_to_solve_entropic(differentiate):
    for read in (lambda s: s.plan[0, 0, 0], lambda s: s.pair_marginal(0, 1)[0, 0]):
        with pytest.raises(TypeError, match="solve_entropic"):
            differentiate(lambda cost: read(jaxmot.solve(cost)))(COST)  # noqa: B023


def test_the_plan_of_solve_can_be_held_constant():
    loss = lambda cost: jnp.vdot(jax.lax.stop_gradient(jaxmot.solve(cost).plan), cost)
    np.testing.assert_allclose(jax.grad(loss)(COST), jaxmot.solve(COST).plan, atol=1e-6)
