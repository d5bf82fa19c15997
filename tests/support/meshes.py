"""Every traceable call on manual and explicit meshes. `test_sharding.py` runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmot
from jaxmot._solvers.plans import FallbackPlan
from tests import answers
from tests.calls import CALLS, CLOUDS, assert_alike


def mesh_of(kind):
    return jax.make_mesh((2, 2), ("x", "y"), (kind,) * 2)


def explicit(array, spec):
    return jax.device_put(array, NamedSharding(mesh_of(AxisType.Explicit), spec))


def under_shard_map(name):
    """The clouds vary along one axis of the mesh, and the results must along no other."""
    each = lambda x: jax.tree.map(lambda y: y[None], CALLS[name](x[0]))
    return jax.shard_map(each, mesh=mesh_of(AxisType.Auto), in_specs=P("x"), out_specs=P("x"))


@pytest.mark.parametrize("name", CALLS)
def test_under_shard_map(name):
    """Each device gets the plain program, so what can go wrong shows in the types. A few run."""
    program = jax.jit(under_shard_map(name)).lower(CLOUDS[:2])
    assert all(y.shape[0] == 2 for y in jax.tree.leaves(program.out_info))
    if name in ("solve", "solve, listed", "entropic, three tables", "constraints", "batch"):
        found = jax.device_get(program.compile()(CLOUDS[:2]))
        answers.check(name, jax.tree.map(lambda y: y[1], found), CLOUDS[1])


@pytest.mark.parametrize("name", CALLS)
def test_on_points_that_are_sharded_explicitly(name):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        found = jax.jit(CALLS[name])(explicit(CLOUDS[1], P(None, "x")))
    answers.check(name, found, CLOUDS[1])


@pytest.mark.parametrize("name", ["matching_gap", "pdaam and round_plan", "costs"])
def test_outside_jit_and_without_setting_the_mesh(name):
    clouds = explicit(CLOUDS[1], P(None, "x"))
    if name == "matching_gap":
        found = jaxmot.losses.matching_gap(clouds, 1.0), jaxmot.losses.matching_gap(CLOUDS[1], 1.0)
    elif name == "costs":
        found = jaxmot.costs.pairwise(clouds).dense(), jaxmot.costs.pairwise(CLOUDS[1]).dense()
    else:
        found = CALLS[name](clouds), jax.jit(CALLS[name])(CLOUDS[1])
    assert_alike(*found)


@pytest.mark.parametrize(
    "name",
    ["solve", "solve, pdaam", "solve, three tables", "solve, graph", "solve, listed"]
    + ["entropic", "entropic, newton", "entropic, quadrature and rho"],
)
def test_default_marginals_are_traced_under_shard_map(name, monkeypatch):
    monkeypatch.setattr("tests.calls.WEIGHTS", None)
    found = jax.eval_shape(under_shard_map(name), CLOUDS[:2])
    assert all(len(y) == 2 for y in jax.tree.leaves(found))


@pytest.mark.parametrize("how", ["explicit", "shard_map"])
def test_a_quadrature_that_can_fall_back_is_traced(how):
    def loss(clouds):
        solution = jaxmot.solve_entropic(jaxmot.costs.barycentric(clouds), gamma=0.05)
        assert isinstance(solution._plan, FallbackPlan)
        return solution.value + solution.marginal(1)[0]

    slope, spec = jax.grad(loss), P(None, "x")
    clouds = explicit(np.zeros((3, 2000, 2), np.float32), spec)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        if how == "shard_map":
            slope = jax.shard_map(slope, in_specs=spec, out_specs=spec)
        assert jax.jit(slope).lower(clouds).out_info.shape == clouds.shape


@pytest.mark.parametrize("how", ["explicit", "shard_map"])
def test_a_users_function_is_traced_where_it_is_not_stored_and_on_a_large_tensor(how):
    def loss(clouds):
        fn = lambda x, y: 0.5 * jnp.where(x > 0, x - y, y)[np.array([1, 0])].sum()
        chain = jaxmot.solve_entropic(jaxmot.costs.chain(clouds, fn), structure="factored")
        return chain.value + jaxmot.costs.from_function(fn, clouds[:2]).dense().mean()

    slope, spec = jax.grad(loss), P(None, "x")
    clouds = explicit(np.zeros((3, 2200, 2), np.float32), spec)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        if how == "shard_map":
            slope = jax.shard_map(slope, in_specs=spec, out_specs=spec)
        assert jax.jit(slope).lower(clouds).out_info.shape == clouds.shape


def test_rounding_and_stepping_a_tensor_that_is_sharded_explicitly():
    tensor = np.random.default_rng(0).random((8, 8, 8), np.float32)

    def run(tensor):
        problem = jaxmot.pdaam.prepare(tensor)
        state = jaxmot.pdaam.step(problem, jaxmot.pdaam.init(problem))
        return jaxmot.round_plan(tensor), jaxmot.pdaam.plan(problem, state)

    sharded = explicit(tensor, P("x", "y"))
    found = run(sharded)
    assert all(x.sharding.is_equivalent_to(sharded.sharding, 3) for x in found)
    assert_alike(found, run(tensor))


def test_chunks_of_a_batch_that_is_sharded_explicitly():
    value = lambda x: jaxmot.solve_entropic(jaxmot.costs.pairwise(x), gamma=1.0).value
    found = jaxmot.batch.chunked(value, max_bytes=2**22)(explicit(CLOUDS, P(("x", "y"))))
    assert_alike(found, jax.vmap(value)(CLOUDS))


@pytest.mark.parametrize("how", ["items", "groups", "shard_map"])
def test_a_data_parallel_training_step(how):
    gap = lambda weights, x: jaxmot.losses.matching_gap(jnp.tanh(x @ weights), 0.5)
    mean = lambda weights, xs: jax.vmap(gap, (None, 0))(weights, xs).mean()
    step = lambda loss: jax.jit(lambda w, x: w - 0.1 * jax.grad(loss)(w, x))
    weights, axes = np.eye(2, dtype=np.float32), ("x", "y")
    loss, batch, spec = (
        (gap, CLOUDS[0], P(None, axes)) if how == "items" else (mean, CLOUDS, P(axes))
    )
    expected = step(loss)(weights, batch)
    assert loss(expected, batch) < loss(weights, batch)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        if how == "shard_map":
            shared = lambda w, xs: jax.lax.pmean(mean(w, xs), axes)
            loss = jax.shard_map(shared, in_specs=(P(), spec), out_specs=P())
        found = step(loss)(weights, explicit(batch, spec))
    np.testing.assert_allclose(found, expected, atol=1e-3)
