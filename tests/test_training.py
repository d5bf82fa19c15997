"""The layer in real training loops, with parameters and data in float32 and in bfloat16."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linear_sum_assignment

import jaxmot
from jaxmot import costs, losses
from tests import truth

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("kind", [jnp.float32, jnp.bfloat16])]

CENTRES = np.array([[0, 0], [2, 1], [4, -1], [5, 1]])


def train(loss, parameters, rate, steps):
    """The last parameters, and every step's loss. `loss` also takes a key."""
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(state, key):
        value, gradient = jax.value_and_grad(loss)(state[0], key)
        assert jax.tree.map(jnp.result_type, gradient) == jax.tree.map(jnp.result_type, parameters)
        with jax.numpy_dtype_promotion("standard"):  # for optax
            updates, moments = optimiser.update(gradient, state[1])
            return (optax.apply_updates(state[0], updates), moments), value

    keys = jax.random.split(jax.random.key(0), steps)
    (parameters, _), values = jax.lax.scan(step, (parameters, optimiser.init(parameters)), keys)
    assert np.isfinite(values).all()
    return parameters, values


def test_a_cloud_is_fitted_to_three_targets(kind):
    """They are shifted copies of one shape, so the best cloud is that shape at their mean."""
    rng = np.random.default_rng(0)
    shape, shifts = rng.normal(size=(16, 2)), CENTRES[1:] - CENTRES[1:].mean(0)
    targets = [jnp.asarray(rng.permutation(shape) + shift, kind) for shift in shifts]
    loss = lambda x, _: losses.divergence([x, *targets], gamma=0.02, cost=costs.barycentric)
    fitted, values = train(loss, jnp.asarray(rng.normal(2, 0.1, (16, 2)), kind), 0.2, 200)

    apart = truth.squared_distances(np.float64(fitted), shape)
    assert fitted.dtype == kind and apart[linear_sum_assignment(apart)].mean() < 0.01
    assert float(values[-1]) == pytest.approx(np.sum(shifts**2) / 4, rel=5e-3)


def test_a_flow_is_trained_through_four_snapshots(kind):
    """Each is a new sample of one distribution, moved. So the flow should only move it."""

    def velocity(layers, x, time):
        inputs = jnp.hstack([x - 2, jax.nn.one_hot(time.astype(int), 3, dtype=x.dtype)])
        return jnp.tanh(inputs @ layers[0]) @ layers[1]

    def loss(layers, key):
        data, pairing, timing = jax.random.split(key, 3)
        days = (jax.random.normal(data, (4, 64, 2)) / 2 + np.float32(CENTRES)[:, None]).astype(kind)
        tuples = jaxmot.solve_entropic(costs.chain(days), gamma=0.02).partners(pairing)
        paths, time = (
            jax.vmap(lambda x, i: x[i])(days, tuples.T),
            3 * jax.random.uniform(timing, 64),
        )
        start, end = (paths[time.astype(int) + k, np.arange(64)] for k in (0, 1))
        here = start + (time % 1).astype(kind)[:, None] * (end - start)
        return jnp.mean((velocity(layers, here, time) - (end - start)).astype(float) ** 2)

    rng = np.random.default_rng(0)
    layers = [jnp.asarray(rng.normal(0, 0.3, shape), kind) for shape in [(5, 32), (32, 2)]]
    layers, values = train(loss, layers, 0.03, 400)
    assert values[-20:].mean() < 0.1  # independent partners could not go below 0.39

    x = first = rng.normal(0, 0.5, (100, 2))
    for time in np.arange(30) / 10 + 0.05:
        x = x + np.float64(velocity(layers, jnp.asarray(x, kind), jnp.full(100, time))) / 10
    assert np.abs(x - first - CENTRES[3]).mean() < 0.1
