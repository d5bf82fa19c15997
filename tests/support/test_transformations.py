"""Exports, other platforms, debugging flags and progress bars."""

import functools

import jax
import numpy as np
import pytest

import jaxmot
from jaxmot import costs
from jaxmot._support import progress_bar
from tests import answers
from tests.calls import CALLS, CLOUDS, WEIGHTS, assert_alike, chain, read

pytestmark = pytest.mark.versions

RESULTS = {
    "dense": lambda x: jaxmot.solve(costs.pairwise(x), history=True),
    "graph": lambda x: jaxmot.solve(chain(x)),
    "three tables": lambda x: jaxmot.solve_entropic(costs.pairwise(x), structure="factored"),
    "quadrature": lambda x: jaxmot.solve_entropic(costs.pairwise(x), resolution=48, rho=9.0),
}


def round_trip(function, *arguments):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*arguments).serialize())


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "dense")) for n in RESULTS]
)
def test_a_serialised_export_returns_a_whole_result(name):
    found = round_trip(RESULTS[name], CLOUDS[0]).call(CLOUDS[1])
    expected = jax.jit(RESULTS[name])(CLOUDS[1])
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert_alike(read(found), read(expected))


@pytest.mark.slow
def test_results_on_a_working_set_and_on_operators_can_be_exported():
    on_a_chain = lambda x: jaxmot.solve(costs.chain(x), structure="factored")
    assert "Distances" in str(round_trip(on_a_chain, CLOUDS[0]).out_tree)
    clouds = jax.ShapeDtypeStruct((3, 256, 2), np.float32)
    exported = round_trip(lambda x: jaxmot.solve(costs.pairwise(x)), clouds)
    assert "WorkingSet" in str(exported.out_tree)


def test_an_export_takes_a_built_in_cost_and_refuses_to_store_a_users_function():
    cost, dense = costs.pairwise(CLOUDS[0], costs.euclidean), lambda cost: cost.dense()
    np.testing.assert_allclose(round_trip(dense, cost).call(cost), cost.dense(), rtol=1e-6)
    with pytest.raises(TypeError, match="cannot store the function"):
        round_trip(dense, costs.pairwise(CLOUDS[0], lambda x, y: x @ y))


@pytest.mark.parametrize("solver", [jaxmot.solve, jaxmot.solve_entropic])
def test_a_batch_runs_in_turn_only_where_it_is_compiled_for_a_cpu(solver):
    batch = jax.ShapeDtypeStruct((7, 8, 8, 8), np.float32)
    traced = jax.jit(jax.vmap(lambda cost: solver(cost).iterations)).trace(batch)
    for platform in ("cpu", "cuda", "tpu"):
        lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
        # A pass over one member's tensor is a product that has no batch axis.
        alone = any("dot_general" in x and "<8x8x8x" in x.split("->")[0] for x in lines)
        assert alone == (platform == "cpu")


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_debugging_nans_stays_quiet_outside_jit(name):
    with jax.debug_nans(True):
        found = CALLS[name](jax.numpy.asarray(CLOUDS[1]))
    answers.check(name, found, CLOUDS[1])


def test_debugging_nans_stays_quiet_on_forbidden_tuples_and_zero_weights():
    cost = np.where(np.eye(8, dtype=bool), np.inf, costs.pairwise(CLOUDS[0]).dense())
    with jax.debug_nans(True):
        solution = jaxmot.solve(cost, WEIGHTS, history=True)
        gradient = jax.grad(lambda c: jaxmot.solve_entropic(c, WEIGHTS).cost)(cost)
    assert solution.converged and np.isfinite(gradient).all()
    assert solution.history.last == int(solution.iterations)


@pytest.mark.parametrize("solver", [jaxmot.solve, jaxmot.solve_entropic])
def test_a_batch_shows_one_bar(solver, monkeypatch):
    bars, tqdm = [], progress_bar.require_tqdm()
    opened = lambda **options: bars.append(tqdm(**options)) or bars[-1]
    monkeypatch.setattr(progress_bar, "require_tqdm", lambda: opened)
    batch = np.random.default_rng(0).random((3, 8, 8, 8), np.float32)
    assert jax.vmap(functools.partial(solver, progress=True))(batch).converged.all()
    jax.effects_barrier()
    assert [bar.n for bar in bars] == [100]
