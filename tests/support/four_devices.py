"""Tests on four simulated devices, which `test_sharding.py` runs. Batches run in lockstep here."""

import functools
import math
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmot
from jaxmot._structures.tensors.dense import DenseKernel
from tests import families, truth

COST, MARGINALS = families.problem((16, 12, 20), np.float32, "geometric")
COLLECTIVE = re.compile(r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)\S*\(")


def shard(array, spec, kind=AxisType.Auto):
    mesh = jax.make_mesh((2, 2), ("x", "y"), (kind,) * 2)
    return jax.device_put(array, NamedSharding(mesh, spec))


def sizes(program):
    shapes = re.findall(r"f32\[([\d,]+)\]", program)
    return {math.prod(map(int, shape.split(","))) for shape in shapes}


def run_without_gathering(function, sharded):
    """Run it, having checked that no device holds the whole array or sends its own part."""
    compiled = jax.jit(function).lower(sharded).compile()
    assert max(sizes(compiled.as_text())) < sharded.size
    sent = sizes(" ".join(COLLECTIVE.findall(compiled.as_text()))) - {
        sum(COST.shape) ** 2
    }  # Hessian
    assert max(sent, default=0) < sharded.size / 4
    return compiled(sharded)


@pytest.mark.parametrize(
    ("method", "spec", "kind"),
    [
        ("annealed", P(("x", "y")), AxisType.Auto),
        ("annealed", P(None, "y", "x"), AxisType.Explicit),
        ("newton", P(None, None, ("x", "y")), AxisType.Auto),
    ],
    ids=str,
)
def test_a_sharded_cost_stays_sharded(method, spec, kind):
    cost, solve = shard(COST, spec, kind), functools.partial(jaxmot.solve, method=method)
    solution = run_without_gathering(lambda c: solve(c, MARGINALS), cost)
    assert solution.converged
    assert solution.plan.sharding.is_equivalent_to(cost.sharding, 3)
    host = jax.device_get(solution)
    truth.assert_certified(host, COST, MARGINALS)
    np.testing.assert_allclose(host.plan, solve(COST, MARGINALS).plan, atol=1e-3)
    np.testing.assert_allclose(solution.pair_marginal(0, 2), host.plan.sum(1), atol=1e-6)
    assert solution.sample(jax.random.key(0), 3).shape == (3, 3)


@pytest.mark.parametrize("spec", [P(("x", "y")), P(None, "x", "y")], ids=str)
def test_a_pass_over_a_tensor_beyond_the_cache(spec):
    tensor = np.random.default_rng(0).random((56,) * 4, np.float32)
    one_pass = lambda tensor: DenseKernel(tensor).marginals(np.ones((4, 56), np.float32))
    expected = [truth.marginal(tensor.astype(float), k) for k in range(4)]
    found = run_without_gathering(one_pass, shard(tensor, spec))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_published_method_on_a_sharded_cost():
    cost = shard(COST, P(("x", "y")))
    solution = jaxmot.solve(cost, MARGINALS, accuracy=0.05 * np.ptp(COST), method="pdaam")
    assert solution.plan.sharding.is_equivalent_to(cost.sharding, 3)
    truth.assert_certified(jax.device_get(solution), COST, MARGINALS)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_the_gradient_of_a_sharded_cost_is_sharded(kind):
    cost = shard(COST, P(("x", "y")), kind)
    gradient = jax.grad(lambda c: jaxmot.solve_entropic(c, MARGINALS, tolerance=1e-5).cost)
    with jax.set_mesh(cost.sharding.mesh):
        sharded = run_without_gathering(gradient, cost)
    assert sharded.sharding.is_equivalent_to(cost.sharding, 3)
    np.testing.assert_allclose(sharded, gradient(COST), atol=1e-4)


@pytest.mark.parametrize(
    ("solve", "kind"),
    [
        (functools.partial(jaxmot.solve, accuracy=1e-3), AxisType.Auto),
        (jaxmot.solve_entropic, AxisType.Explicit),
    ],
)
def test_a_sharded_batch_with_an_invalid_member(solve, kind):
    batch = np.stack([families.problem((8, 6, 7), np.float32, seed=s)[0] for s in range(8)])
    batch[3, 0, 0, 0] = np.nan
    solutions = run_without_gathering(jax.vmap(solve), shard(batch, P(("x", "y")), kind))
    assert solutions.plan.addressable_shards[0].data.shape == (2, 8, 6, 7)
    solutions = jax.device_get(solutions)
    assert solutions.converged.tolist() == [b != 3 for b in range(8)]
    for b in (0, 7):
        np.testing.assert_allclose(solutions.plan[b], solve(batch[b]).plan, atol=1e-3)


def test_a_lockstep_batch_where_one_member_must_stream_its_kernel():
    cost = jaxmot.costs.pairwise(np.random.default_rng(0).normal(size=(3, 6, 2)))
    solve = lambda gamma: jaxmot.solve_entropic(cost, gamma=gamma, structure="factored")
    gammas = np.float32([1.0, 2e-3])
    solutions = jax.vmap(solve)(gammas)
    assert solutions._plan.kernel.streamed.tolist() == [False, True]
    np.testing.assert_allclose(solutions.value, [solve(g).value for g in gammas], rtol=1e-4)


def test_the_host_solvers_leave_the_default_device_alone(monkeypatch):
    monkeypatch.setattr("jaxmot._exact.forms.repays_compiling", lambda _: True)
    seen, solve = set(), jaxmot._exact.program.first_guess.solve_inputs

    def watched(*arguments):
        solution = solve(*arguments)
        seen.update(solution.cost.devices())
        return solution

    def fn(x, y):
        seen.update(jax.device_put(0.0).devices())
        return abs(x - y).sum()

    monkeypatch.setattr("jaxmot._exact.program.first_guess.solve_inputs", watched)
    clouds = np.random.default_rng(0).normal(size=(3, 6, 2))
    with jax.default_device(jax.devices()[3]):
        assert jaxmot.solve_exact(jaxmot.costs.pairwise(clouds, fn)).converged
    assert seen == {jax.devices()[0]}
