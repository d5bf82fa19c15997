"""`solve` under JAX's transformations, and what its result offers."""

import functools
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot._structures.tensors.dense import Dense, DenseKernel
from tests import families, truth

SHAPE = (6, 4, 5)
METHODS = ["annealed", "pdaam", "sinkhorn", "newton"]
COST, MARGINALS = families.problem(SHAPE, np.float32)


@pytest.mark.parametrize("method", METHODS)
def test_each_member_of_a_batch_matches_its_own_solve(method):
    members = [
        (*families.problem(SHAPE, np.float32, seed=s), np.float32(0.1 / 2**s)) for s in range(3)
    ]
    solve = lambda cost, p, accuracy: jaxmot.solve(cost, p, accuracy=accuracy, method=method)
    batch = jax.jit(jax.vmap(solve))(*jax.tree.map(lambda *x: np.stack(x), *members))
    unpadded = jax.jit(solve)  # as the batch is, so that both round alike
    for b, member in enumerate(members):
        alone = unpadded(*member)
        assert batch.iterations[b] == alone.iterations
        np.testing.assert_allclose(batch.plan[b], alone.plan, atol=1e-6)
        np.testing.assert_allclose(
            batch.pair_marginal(2, 0)[b], alone.pair_marginal(2, 0), atol=1e-6
        )
        truth.assert_certified(jax.tree.map(lambda x: x[b], batch), *member[:2])  # noqa: B023
    assert "3 of 3 converged" in repr(batch)
    chex.assert_tree_shape_prefix(batch, (3,))
    chex.assert_shape(batch.sample(jax.random.key(0), 7), (3, 7, 3))


@pytest.mark.slow
def test_nested_vmap_over_accuracy_and_marginals_alone():
    accuracies = jnp.array([1e-1, 1e-3])
    firsts = jnp.stack([MARGINALS[0], MARGINALS[0][::-1], jnp.full(6, 1 / 6)])
    solve = lambda p, accuracy: jaxmot.solve(COST, [p, None, None], accuracy=accuracy)
    batch = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(firsts, accuracies)
    assert batch.converged.all()
    assert (batch.gap <= accuracies[None]).all()
    np.testing.assert_allclose(batch.marginal(0)[:, 1], firsts, atol=1e-6)


def test_changing_a_number_or_a_function_does_not_recompile(caplog):
    points = [np.arange(n, dtype=np.float32) for n in SHAPE]

    def call(number):
        cost = jaxmot.costs.pairwise(points, fn=lambda x, y: number * abs(x - y))
        jaxmot.solve(cost, accuracy=number, max_iterations=int(1e4 * number))
        jaxmot.solve_entropic(cost, gamma=number, tolerance=number)

    with jax.log_compiles():
        call(0.1)
        assert "Compiling" in caplog.text
        caplog.clear()
        call(0.2)
    assert "Compiling" not in caplog.text


def test_a_jitted_caller_is_traced_once_for_any_accuracy_and_any_origin():
    chex.clear_trace_counter()
    solve = jax.jit(chex.assert_max_traces(jaxmot.solve, n=1))
    for number in (0.1, 1e6):
        cost = jaxmot.costs.pairwise([number + np.arange(n) / 3 for n in SHAPE])
        assert solve(cost, relative_accuracy=0.01 + 1 / number).converged


@pytest.mark.parametrize("solve", [jaxmot.solve, jaxmot.solve_entropic])
def test_the_loop_ends_within_its_cap_on_a_kernel_of_nan(solve, monkeypatch):
    broken = lambda self, anchor: DenseKernel(self.tensor * anchor.gamma * jnp.nan)
    monkeypatch.setattr(Dense, "kernel", broken)
    with pytest.warns(jaxmot.ConvergenceWarning):
        solution = solve(np.arange(14.0).reshape(2, 7), max_iterations=50, structure="dense")
    jax.clear_caches()
    assert solution.iterations <= 50


def test_pair_marginals_and_samples_follow_the_plan():
    solution = jaxmot.solve(COST, MARGINALS)
    for i, j in [(0, 1), (2, 0), (1, 2)]:
        expected = truth.pair_marginal(solution.plan, i, j)
        np.testing.assert_allclose(solution.pair_marginal(i, j), expected, atol=1e-6)
    truth.assert_samples_follow(solution)
    with pytest.raises(ValueError, match="two different axes"):
        solution.pair_marginal(1, -2)
    with pytest.raises(ValueError, match="axis 3 is out of range"):
        solution.pair_marginal(0, 3)


def test_a_result_prints_as_one_short_line():
    text = repr(jaxmot.solve(COST, MARGINALS))
    assert len(text) < 160
    assert all(word in text for word in ["6×4×5", "cost=", "gap=", "iterations=", "converged"])
    printed = []
    jax.eval_shape(lambda cost: printed.append(repr(jaxmot.solve(cost, MARGINALS))), COST)
    assert printed == ["Solution(6×4×5, traced)"]


@pytest.mark.parametrize("method", ["annealed", "pdaam"])
def test_history_holds_true_bounds_and_ends_at_the_result(method):
    solve = functools.partial(jaxmot.solve, COST, MARGINALS, accuracy=5e-3, method=method)
    solution, best = solve(history=True), truth.optimum(COST, MARGINALS)
    steps, upper, lower = (np.asarray(x)[~np.isnan(x)] for x in solution.history)
    assert len(steps) >= 2
    assert (np.diff(steps) > 0).all()
    assert (lower <= best).all()
    assert (best <= upper).all()
    assert steps[-1] == int(solution.iterations)
    assert (upper[-1], lower[-1]) == pytest.approx(np.array([solution.cost, solution.lower_bound]))
    assert solve().history is None


@pytest.mark.parametrize(
    "solve",
    [
        functools.partial(jaxmot.solve, accuracy=1e-4),
        functools.partial(jaxmot.solve, method="pdaam"),
        functools.partial(jaxmot.solve_entropic, gamma=1e-3),
    ],
    ids=["annealed", "pdaam", "entropic"],
)
def test_progress_draws_a_bar_under_jit_and_is_absent_when_off(solve, capsys):
    iterations = jax.jit(lambda cost: solve(cost, MARGINALS, progress=True).iterations)(COST)
    jax.effects_barrier()
    drawn = capsys.readouterr().err
    assert "100%" in drawn
    assert f"iteration {iterations}" in drawn
    assert "callback" not in str(jax.make_jaxpr(solve)(COST, MARGINALS))


def test_progress_under_vmap_ends_one_bar(capsys):
    solve = lambda gamma: jaxmot.solve_entropic(COST, gamma=gamma, progress=True).converged
    assert jax.vmap(solve)(np.linspace(0.1, 1, 64)).all()
    jax.effects_barrier()
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize("method", METHODS)
def test_every_contraction_is_at_full_precision(method):
    text = jax.jit(functools.partial(jaxmot.solve, method=method)).lower(COST).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_importing_changes_no_setting_and_touches_no_device():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxmot
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax._src.xla_bridge.backends_are_initialized()
assert not {"matplotlib", "tqdm", "ot", "ott", "sklearn"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
