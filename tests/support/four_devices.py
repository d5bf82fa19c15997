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
from jaxmot import constraints, costs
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
    cost = costs.pairwise(np.random.default_rng(0).normal(size=(3, 6, 2)))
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
        assert jaxmot.solve_exact(costs.pairwise(clouds, fn)).converged
    assert seen == {jax.devices()[0]}


@pytest.mark.parametrize(
    ("make", "shape", "solver"),
    [
        (lambda fn, x: costs.pairwise(x, fn), (3, 6), jaxmot.solve_exact),
        (lambda fn, x: costs.chain(x, fn), (3, 6), jaxmot.solve_exact),
        (costs.from_function, (3, 6), jaxmot.match),
        (costs.from_function, (12, 6), jaxmot.solve_exact),
        (costs.of_sum, (12, 6), jaxmot.solve_exact),
    ],
    ids=["pairs", "chain", "tensor", "searched", "sum"],
)
@pytest.mark.filterwarnings("ignore::jaxmot.ConvergenceWarning")
def test_nor_does_an_array_that_fn_reads_draw_them_to_its_device(make, shape, solver):
    seen, scale = set(), jax.device_put(np.float32(3), jax.devices()[3])

    def fn(*points):
        value = scale.astype(points[0].dtype) * sum(points) ** 2
        jax.debug.inspect_array_sharding(value, callback=lambda own: seen.update(own.device_set))
        return value

    points = np.random.default_rng(0).normal(size=shape)
    found = solver(make(fn, points), relative_accuracy=1)
    assert seen == {jax.devices()[0]}
    assert 0 < found.cost < np.inf


@pytest.fixture
def fetched(monkeypatch):
    """The sizes of the arrays that come to the host. One on a mesh stands for a GPU's."""
    sizes, kind = [], type(jax.numpy.zeros(1))
    whole = kind.__array__
    monkeypatch.setattr("jaxmot._support.arrays.FETCHED_UP_TO", 200)
    monkeypatch.setattr(
        kind, "__array__", lambda x, *a, **k: sizes.append(x.size) or whole(x, *a, **k)
    )
    return sizes


def test_large_constraints_stay_on_their_device_unless_they_are_wrong(fetched):
    plan = truth.outer_product(MARGINALS).astype(np.float32)

    def solve(table, matrix):
        own = (
            constraints.margin((2, 0), shard(table, P())),
            constraints.linear((0, 2), shard(matrix, P()), upper=9.0),
        )
        return jaxmot.solve_entropic(COST, MARGINALS, gamma=0.5, constraints=own)

    table, matrix = plan.sum(1).T, np.ones((2, 16, 20), np.float32)
    solution = solve(table, matrix)
    assert solution.converged and max(fetched) <= 200
    np.testing.assert_allclose(solution.pair_marginal(2, 0), table, atol=1e-4)
    with pytest.raises(ValueError, match=r"margin on nodes \(2, 0\)\) and marginals\[2\] disagree"):
        solve(table[::-1], matrix)
    matrix[1, 2, 3] = np.nan
    with pytest.raises(ValueError, match=r"A of .* NaN at index \[1, 2, 3\]"):
        solve(table, matrix)


def test_so_does_a_long_list(fetched):
    indices = np.int32(np.argwhere(np.indices(COST.shape).sum(0) % 2 == 0))
    listed = lambda own: costs.listed(shard(own, P()), shard(COST[*indices.T], P()), COST.shape)
    solution = jaxmot.solve(listed(indices))
    far = shard(indices, P())
    in_jit = jax.jit(lambda values: jaxmot.solve(costs.listed(far, values, COST.shape)).converged)
    assert solution.converged and max(fetched) <= 200
    best = truth.optimum(listed(indices).dense())
    assert solution.lower_bound <= best <= solution.cost and in_jit(COST[*indices.T])
    assert jaxmot.solve_exact(listed(indices)).cost == pytest.approx(best)
    for row, message in [(indices[0], "repeated"), ([0, 12, 0], "range"), ([0, -1, 0], "absent")]:
        with pytest.raises(ValueError, match=message):
            jaxmot.solve(listed(np.int32([*indices[:-1], row])))
