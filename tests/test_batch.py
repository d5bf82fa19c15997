"""Padding, chunking, and the independence of a batch's members."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot
from jaxmot import batch, costs
from tests import families, truth

SHAPES = [(3, 4, 2), (5, 2, 2), (1, 3, 4)]


def clouds(shape):
    return [np.random.default_rng(k).normal(size=(n, 2)) for k, n in enumerate(shape)]


@pytest.mark.parametrize(
    "make",
    [
        lambda shape: families.problem(shape)[0],
        lambda shape: costs.coulomb(clouds(shape)),
        lambda s: costs.graph({(k, k + 1): families.problem(s[k : k + 2])[0] for k in range(2)}),
    ],
    ids=["arrays", "points", "graphs"],
)
def test_padded_members_keep_their_own_solutions(make):
    members = [make(shape) for shape in SHAPES]
    marginals = [None, families.problem(SHAPES[1])[1], [[6], None, [1, 2, 3, 0]]]
    plain = [None, marginals[1], [[6], [2, 2, 2], [1, 2, 3, 0]]]
    solutions = jax.vmap(jaxmot.solve)(*batch.pad(members, marginals))
    assert solutions.converged.all()
    for b, (cost, p) in enumerate(zip(members, plain, strict=True)):
        best = truth.optimum(cost if isinstance(cost, np.ndarray) else cost.dense(), p)
        assert solutions.lower_bound[b] <= best <= solutions.cost[b]
        truth.assert_feasible(solutions.plan[b][*map(slice, SHAPES[b])], p)


def test_members_that_cannot_share_a_batch():
    with pytest.raises(ValueError, match="same number of marginals"):
        batch.pad([np.eye(2), np.ones((2, 2, 2))])
    with pytest.raises(ValueError, match="differ in more than size"):
        batch.pad([costs.pairwise(clouds((2, 3))), costs.coulomb(clouds((2, 3)))])
    with pytest.raises(ValueError, match="got 1 and 2"):
        batch.pad([np.eye(2)], [None, None])


def test_a_slow_or_invalid_member_changes_no_other():
    cost, marginals = families.problem((6, 4, 5), np.float32)
    solve = jax.jit(jax.vmap(lambda c, g: jaxmot.solve_entropic(c, marginals, gamma=g)))
    calm = solve(np.stack([cost] * 3), np.float32([0.1, 0.1, 0.1]))
    rough = solve(np.stack([cost, cost, np.nan * cost]), np.float32([0.1, 1e-4, 0.1]))
    assert rough.converged.tolist() == [True, True, False]
    chex.assert_trees_all_equal(*jax.tree.map(lambda x: x[0], (calm, rough)))


def test_a_long_batch_of_tiny_members_matches_their_own_solves():
    cost, marginals = families.problem((6, 4, 5), np.float32)
    solve = lambda gamma: jaxmot.solve_entropic(cost, marginals, gamma=gamma, tolerance=1e-5)
    gammas = np.geomspace(1, 0.01, 67, dtype=np.float32)
    gammas[1] = -1
    solutions = jax.vmap(solve)(gammas)
    assert solutions.converged.tolist() == (gammas > 0).tolist()
    for b in (0, 2, 40, 66):
        np.testing.assert_allclose(solutions.plan[b], solve(gammas[b]).plan, atol=1e-5)


def test_chunks_give_the_whole_batch_within_the_bound():
    tensors = np.random.default_rng(0).random((45, 16, 16, 16), np.float32)
    value = lambda cost: jaxmot.solve_entropic(cost, gamma=0.1).value
    whole = jax.jit(jax.vmap(value)).lower(tensors).compile()
    chunked = batch.chunked(value, max_bytes=400_000).lower(tensors).compile()
    assert chunked.memory_analysis().temp_size_in_bytes <= 400_000
    assert whole.memory_analysis().temp_size_in_bytes > 400_000
    np.testing.assert_allclose(chunked(tensors), whole(tensors), rtol=1e-5)


def test_chunks_are_differentiable_and_may_close_over_traced_values():
    total = lambda a: batch.chunked(lambda x: jnp.sin(a * x).sum(), max_bytes=200)(
        jnp.ones((7, 8))
    ).sum()
    assert jax.jit(jax.grad(total))(1.0) == pytest.approx(56 * np.cos(1.0))


def test_a_bound_that_one_member_exceeds():
    with pytest.raises(ValueError, match=r"one member needs \d+ bytes.*max_bytes=10"):
        batch.chunked(jnp.sin, max_bytes=10)(np.ones((4, 100)))
    with pytest.raises(ValueError, match="leading axis"):
        batch.chunked(jnp.add, max_bytes=1000)(np.ones(4), np.ones(5))
