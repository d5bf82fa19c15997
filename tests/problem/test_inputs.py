"""What each kind of input gives: one group of tests for each row of docs/inputs.md."""

import contextlib
import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmot
from jaxmot import ConvergenceWarning, Status, costs
from tests import families, truth

SHAPE = (4, 3, 5)
COST, MARGINALS = families.problem(SHAPE, np.float32)
COUNTS = [[1, 2, 3, 2], [4, 1, 3], [2, 2, 1, 1, 2]]
WHOLE = np.random.default_rng(0).integers(0, 20, SHAPE)

every_method = pytest.mark.parametrize("method", ["annealed", "pdaam", "sinkhorn", "newton"])
both_solvers = pytest.mark.parametrize("solve", [jaxmot.solve, jaxmot.solve_entropic])


def changed(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("cost", "marginals"),
    [
        (WHOLE.tolist(), COUNTS),
        (WHOLE, [np.array(p, np.uint8) for p in COUNTS]),
        (jnp.asarray(WHOLE), [pd.Series(p, index=range(7, 7 + len(p))) for p in COUNTS]),
        (WHOLE.astype(np.float16), [pd.Series(p, dtype="Int64") for p in COUNTS]),
        (jnp.asarray(WHOLE, jnp.bfloat16), [jnp.asarray(p, jnp.bfloat16) for p in COUNTS]),
        (WHOLE.astype(float), (np.float16(COUNTS[0]), tuple(COUNTS[1]), jnp.array(COUNTS[2]))),
    ],
    ids=["lists", "integers", "pandas", "half", "bfloat16", "mixed"],
)
def test_any_array_type_gives_the_same_as_clean_input(cost, marginals):
    clean = jaxmot.solve(np.float32(WHOLE), [np.float32(p) for p in COUNTS])
    solution = jaxmot.solve(cost, marginals)
    assert solution.plan.dtype == np.float32
    np.testing.assert_allclose(solution.plan, clean.plan, atol=1e-4)


def test_marginals_as_one_array_or_partly_none():
    cost, rows = COST[:3, :, :3], np.array([[1, 2, 3], [2, 2, 2], [4, 1, 1]])
    truth.assert_certified(jaxmot.solve(cost, rows), cost, rows)
    truth.assert_certified(jaxmot.solve(cost, [rows[0], None, rows[2]]), cost, rows)


def test_float32_stays_float32_when_float64_is_enabled(float64):
    for solve in (jaxmot.solve, jaxmot.solve_entropic):
        leaves = jax.tree.leaves(solve(COST, MARGINALS))
        assert {leaf.dtype.name for leaf in leaves} == {"float32", "int32", "bool"}


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (1, 4, 3)], ids=str)
def test_sizes_of_one(shape):
    cost, marginals = families.problem(shape, np.float32)
    truth.assert_certified(jaxmot.solve(cost, marginals), cost, marginals)
    assert jaxmot.solve_entropic(cost, marginals).converged


@every_method
def test_negative_constant_huge_tiny_and_offset_costs(method):
    for scale, offset in [(-1, 0), (0, 0), (0, -7), (1e30, 0), (1e-30, 0), (1, 1e3), (1, -1e6)]:
        cost = np.float32(scale * COST + offset)
        solution = jaxmot.solve(cost, MARGINALS, method=method)
        assert solution.converged
        relative = np.inf if method in ("pdaam", "sinkhorn") else 1e-2 * abs(float(solution.cost))
        expected = min(1e-3 * np.ptp(cost), relative)
        assert scale == 0 or solution.accuracy == pytest.approx(expected, rel=1e-5, abs=0)
        truth.assert_certified(solution, cost, MARGINALS)


def test_entropic_costs_at_any_scale():
    plain = jaxmot.solve_entropic(COST, MARGINALS)
    for scale, offset in [(1e30, 0), (1e-30, 0), (1, -100)]:
        solution = jaxmot.solve_entropic(np.float32(scale * COST + offset), MARGINALS)
        np.testing.assert_allclose(solution.plan, plain.plan, atol=1e-3)
        assert solution.value == pytest.approx(scale * float(plain.value) + offset, rel=1e-3, abs=0)
    constant = jaxmot.solve_entropic(0 * COST + 2, MARGINALS)
    np.testing.assert_allclose(constant.plan, truth.outer_product(MARGINALS), atol=1e-6)


def test_an_offset_does_not_cost_a_float64_array_its_digits():
    solution = jaxmot.solve(COST.astype(float) + 1e7, MARGINALS)
    assert np.vdot(solution.plan, COST) <= truth.optimum(COST, MARGINALS) + 1e-3


PADDED = [changed(p, 0, 0) / p[1:].sum() for p in MARGINALS]
PADDINGS = [0.0, 1e30, -1e30, np.inf, -np.inf, np.nan]


def with_padding(value):
    return np.where(truth.outer_product(PADDED) > 0, COST, np.float32(value))


@every_method
def test_zero_weights_get_no_mass_whatever_their_cost(method):
    for value in PADDINGS:
        solution = jaxmot.solve(with_padding(value), PADDED, method=method)
        assert solution.converged
        chex.assert_tree_all_finite(solution.potentials)
        truth.assert_certified(solution, with_padding(value), PADDED)


@both_solvers
def test_zero_weights_leave_gradients_finite(solve):
    gradient = jax.jit(jax.grad(lambda cost, p: solve(cost, p).cost, (0, 1)))
    expected = gradient(COST, PADDED)[0]
    assert not expected[0].any()
    for value in PADDINGS:
        in_cost, in_marginals = gradient(with_padding(value), PADDED)
        np.testing.assert_allclose(in_cost, expected, atol=1e-6)
        chex.assert_tree_all_finite(in_marginals)


@pytest.mark.parametrize("mass", [1e-6, 250.0])
def test_the_plan_carries_the_total_mass(mass):
    marginals = [np.float32(mass * p * (1 + 1e-7 * k)) for k, p in enumerate(MARGINALS)]
    solution = jaxmot.solve(COST, marginals)
    assert solution.converged
    truth.assert_certified(solution, COST, marginals)
    smooth = jaxmot.solve_entropic(COST, marginals, gamma=0.1, tolerance=1e-5)
    plan = np.asarray(smooth.plan, float)
    assert plan.sum() == pytest.approx(mass, rel=1e-5)
    assert smooth.value == pytest.approx(np.sum(plan * (COST + 0.1 * np.log(plan))), rel=1e-4)


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_weights_from_a_half_precision_softmax(half):
    logits = [jnp.asarray(3 * np.random.default_rng(n).normal(size=(40, n)), half) for n in SHAPE]
    weights = [np.float32(jax.nn.softmax(x)) for x in logits]
    totals = np.array([p.sum(1) for p in weights])
    worst = np.ptp(totals, axis=0).argmax()
    assert np.ptp(totals[:, worst]) > 2e-4

    batch = jax.jit(jax.vmap(lambda p: jaxmot.solve(COST, p)))(weights)
    assert batch.converged.all()
    np.testing.assert_allclose(batch.plan.sum((1, 2, 3)), totals.mean(0), rtol=1e-5)
    fused = lambda own: jaxmot.round_plan(COST, [jnp.float32(jax.nn.softmax(x)) for x in own])
    assert np.isfinite(jax.jit(jax.vmap(fused))(logits)).all()
    own = [p[worst] for p in weights]
    assert jaxmot.solve(COST, own).converged and jaxmot.solve_entropic(COST, own).converged
    assert batch.lower_bound[worst] <= jaxmot.solve_exact(COST, own).cost <= batch.cost[worst]
    assert np.isfinite(jax.jit(jaxmot.round_plan)(COST, own)).all()


def test_totals_have_one_rule_in_a_direct_call_and_under_jit():
    def is_taken(marginals):
        with contextlib.suppress(ValueError):
            return np.isfinite(jaxmot.round_plan(np.eye(9), marginals)).all()
        return False

    rng, traced = np.random.default_rng(0), jax.jit(jaxmot.round_plan)
    for total, off in itertools.product([1e-3, 1, 37.5, 1e6], [1e-6, 5e-5, 3e-3, 0.015, 0.05]):
        p, q = np.float32(total * rng.dirichlet(np.ones(9), 2) * [[1], [1 + off]])
        is_rounding = off < 1e-4 or total == 1 and off < 0.005  # as after a softmax in bfloat16
        assert is_taken([p, q]) == np.isfinite(traced(np.eye(9), [p, q])).all() == is_rounding


def test_totals_that_no_rounding_explains_are_refused():
    counts, off = [np.float32([100, 100]), np.float32([100, 101])], [[0.5, 0.5], [0.3, 0.71]]
    for marginals in (counts, off):
        with pytest.raises(ValueError, match="equal, positive totals"):
            jaxmot.solve(np.eye(2), marginals)
    for marginals in (counts, np.float32([[0.5, 0.5], [0.5, 0.53]])):
        assert np.isnan(jax.jit(jaxmot.round_plan)(np.eye(2), list(marginals))).all()


@every_method
def test_forbidden_tuples(method):
    cost = np.where(COST < 0.3, np.inf, COST)
    solution, allowed = jaxmot.solve(cost, MARGINALS, accuracy=5e-3, method=method), cost < np.inf
    assert solution.converged
    truth.assert_certified(solution, cost, MARGINALS)
    assert float(solution.forbidden_mass) == pytest.approx(
        float(solution.plan[~allowed].sum()), rel=1e-4
    )
    assert solution.forbidden_mass <= 5e-3 / np.ptp(cost[allowed])
    assert solution.cost == pytest.approx(truth.optimum(cost, MARGINALS), abs=1e-2)
    assert not jaxmot.solve_entropic(cost, MARGINALS).plan[~allowed].any()


INFEASIBLE = [
    changed(COST, 0, np.inf),
    np.full(SHAPE, np.inf, np.float32),
    changed(COST, np.s_[1:, 1:], np.inf),  # three points compete for one
]


@every_method
def test_an_infeasible_pattern_never_converges(method):
    for cost in INFEASIBLE:
        assert truth.optimum(changed(cost, (1, 0, 0), 0), MARGINALS) == np.inf
        with pytest.warns(ConvergenceWarning, match="[Ii]nfeasible"):
            solution = jaxmot.solve(cost, MARGINALS, method=method)
        # Without momentum the dual climbs too slowly to prove it within the cap.
        assert solution.status == Status.INFEASIBLE or method == "sinkhorn"
        assert not solution.converged
        assert solution.forbidden_mass > 0.01
        truth.assert_feasible(solution.plan, MARGINALS)


def test_an_infeasible_entropic_problem_says_so():
    for cost in INFEASIBLE:
        with pytest.warns(ConvergenceWarning, match="Infeasible"):
            solution = jaxmot.solve_entropic(cost, MARGINALS)
        assert solution.value == np.inf
        assert not solution.plan[cost == np.inf].any()


MALFORMED = [
    (COST, MARGINALS[:2], {}, r"marginals has 2 entries.*\(4,\).*\(4, 3, 5\)"),
    (COST, MARGINALS[::-1], {}, r"marginals\[0\] has shape \(5,\).*\(4, 3, 5\)"),
    (COST, 1.0, {}, "marginals must be a sequence"),
    (COST[0, 0], None, {}, r"cost has shape \(5,\)"),
    (COST[:0], None, {}, r"cost has shape \(0, 3, 5\)"),
    (COST * 1j, None, {}, "cost must hold real numbers"),
    (COST, None, {"method": "simplex"}, "method must be one of 'annealed'.*'simplex'"),
    (COST, None, {"structure": "factored"}, "needs a cost that is a sum over pairs"),
    (COST, None, {"max_iterations": [1, 2]}, r"max_iterations has shape \(2,\)"),
]


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_wrong_shapes_and_names(self):
        for solve in (jaxmot.solve, jaxmot.solve_entropic):
            for cost, marginals, options, message in MALFORMED:
                with pytest.raises((ValueError, TypeError), match=message):
                    self.variant(functools.partial(solve, **options))(cost, marginals)


INVALID = [
    (changed(COST, (1, 2, 3), np.nan), MARGINALS, 0.1, "COST", r"cost .* NaN at index \[1, 2, 3\]"),
    (changed(COST, (0, 0, 1), -np.inf), MARGINALS, 0.1, "COST", "cost .* -inf at index"),
    (changed(COST, (0, 0, 1), 3e38), MARGINALS, 0.1, "COST", r"cost .* 3e\+38 at index"),
    (COST, [np.float32([-1, 1, 1, 0]), *MARGINALS[1:]], 0.1, "MARGINALS", r"marginals\[0\].* -1"),
    (COST * np.nan, MARGINALS, 0.1, "COST", r"cost .* NaN at index \[0, 0, 0\]"),
    (COST, [MARGINALS[0] * np.nan, *MARGINALS[1:]], 0.1, "MARGINALS", r"marginals\[0\].* NaN"),
    (COST, [MARGINALS[0] * 2, *MARGINALS[1:]], 0.1, "MARGINALS", r"marginals\[0\] sums to 2"),
    (COST, [0 * MARGINALS[0], *MARGINALS[1:]], 0.1, "MARGINALS", "positive totals.* sums to 0"),
    (COST, MARGINALS, 0.0, "SETTING", "(accuracy|gamma) must be positive and finite, got 0"),
    (COST, MARGINALS, -1.0, "SETTING", "(accuracy|gamma) must be positive and finite, got -1"),
    (COST, MARGINALS, np.nan, "SETTING", "(accuracy|gamma) must be positive and finite, got nan"),
]


@pytest.mark.parametrize("method", ["annealed", "pdaam", "sinkhorn", "newton", "entropic"])
def test_invalid_values_raise_and_spoil_only_their_own_member_of_a_batch(method):
    def solve(cost, marginals, number):
        if method == "entropic":
            return jaxmot.solve_entropic(cost, marginals, gamma=number)
        return jaxmot.solve(cost, marginals, accuracy=number, method=method)

    members = [(COST, MARGINALS, 0.1), *(case[:3] for case in INVALID)]
    batch = jax.jit(jax.vmap(solve))(*jax.tree.map(lambda *x: np.float32(x), *members))
    np.testing.assert_allclose(batch.plan[0], solve(*members[0]).plan, atol=1e-6)
    for b, (*member, name, message) in enumerate(INVALID, 1):
        with pytest.raises(ValueError, match=message):
            solve(*member)
        assert batch.status[b].name == f"INVALID_{name}"
        assert not batch.converged[b]
        assert all(np.isnan(x[b]).all() for x in (batch.cost, batch.plan, *batch.potentials))
    assert (batch.sample(jax.random.key(0), 2)[1:] == -1).all()


def test_invalid_values_raise_under_grad():
    with pytest.raises(ValueError, match="NaN at index"):
        jax.grad(lambda cost: jaxmot.solve_entropic(cost).value)(COST * np.nan)


@every_method
@pytest.mark.slow
def test_an_accuracy_beyond_the_dtype(method, dtype):
    cost, marginals = families.problem(SHAPE, dtype)
    with pytest.warns(ConvergenceWarning, match="float64"):
        solution = jaxmot.solve(cost, marginals, accuracy=1e-20, method=method)
    assert solution.status == Status.PRECISION_LIMIT
    assert solution.iterations <= 5000
    assert solution.gap < (1e-2 if method in ("pdaam", "sinkhorn") else 1e-4)
    truth.assert_certified(solution, cost, marginals)


@every_method
def test_too_few_iterations(method):
    for cap in (0, 1, 5):
        with pytest.warns(ConvergenceWarning, match="raise max_iterations"):
            solution = jaxmot.solve(COST, MARGINALS, method=method, max_iterations=cap)
        assert solution.status == Status.ITERATION_LIMIT
        assert solution.iterations == cap
        truth.assert_certified(solution, COST, MARGINALS)


def test_entropic_limits():
    with pytest.warns(ConvergenceWarning, match="raise max_iterations"):
        early = jaxmot.solve_entropic(COST, MARGINALS, gamma=1e-3, max_iterations=4)
    assert early.iterations == 4
    assert early.value < jaxmot.solve_entropic(COST, MARGINALS, gamma=1e-3).value
    for settings in ({"gamma": 0.01, "tolerance": 1e-12}, {"gamma": 1e-14}):
        with pytest.warns(ConvergenceWarning, match="float64"):
            solution = jaxmot.solve_entropic(COST, MARGINALS, **settings)
        assert np.isfinite(solution.plan).all()
        assert solution.iterations < 5000


@pytest.mark.parametrize("solve", [jaxmot.solve, jaxmot.solve_entropic, jaxmot.solve_exact])
def test_a_tensor_too_large_is_refused_before_it_is_allocated(solve):
    functions = [costs.from_function(max, [np.zeros(10_000)] * 4)]  # which solve_exact searches
    for cost in [np.broadcast_to(0, (10_000,) * 4), *functions * (solve is not jaxmot.solve_exact)]:
        with pytest.raises(ValueError, match=r"1.00e\+16 entries.*GiB.*536870912.*costs.graph"):
            solve(cost)
    with pytest.raises(MemoryError, match="max_entries=59"):
        solve(COST, MARGINALS, max_entries=59)
    assert np.isfinite(solve(COST, MARGINALS, max_entries=60).cost)
