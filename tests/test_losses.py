"""The matching gap, by its definition and in training."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_digits

from jaxmot import costs, losses
from tests import truth

VIEWS = np.random.default_rng(0).normal(size=(3, 5, 2))


@pytest.mark.parametrize(
    ("cost", "scale"),
    [(costs.pairwise, 1), (costs.barycentric, 1 / 9), (lambda x: 2 * costs.pairwise(x).dense(), 2)],
)
def test_it_is_the_known_matching_less_the_optimum(cost, scale):
    tensor = scale * truth.pairwise_tensor(VIEWS)
    plan = truth.entropic_plan(tensor, [np.full(5, 0.2)] * 3, 1.0)
    known = np.einsum("iii", tensor) / 5 + np.log(1 / 5)
    expected = known - np.vdot(plan, tensor + np.log(plan))
    assert losses.matching_gap(VIEWS, 1.0, cost=cost) == pytest.approx(expected, rel=1e-4)


def test_bad_shapes():
    with pytest.raises(ValueError, match=r"\(5, 2\).*\(views, batch, dim\)"):
        losses.matching_gap(VIEWS[0])
    with pytest.raises(ValueError, match=r"cost gave shape \(5, 5\)"):
        losses.matching_gap(VIEWS, cost=lambda x: costs.pairwise(x[:2]))


@pytest.mark.optimised
@pytest.mark.slow
def test_training_improves_matching_on_held_out_digits():
    rng = np.random.default_rng(0)
    images = rng.permutation(load_digits().data / 16 - 0.3).astype(np.float32)
    views = np.stack([images[:, k:63:3] for k in range(3)])  # no pixel is in two views
    train, held_out = views[:, :1500], views[:, 1500:1788].reshape(3, -1, 16, 21).swapaxes(0, 1)

    def encode(parameters, views):
        codes = jnp.tanh(views @ parameters[0]) @ parameters[1]
        return codes / jnp.linalg.norm(codes, axis=-1, keepdims=True)

    def share_matched(parameters):
        codes = encode(parameters, held_out)
        distances = [truth.squared_distances(c[0], c[k]) for c in codes for k in (1, 2)]
        return np.mean([linear_sum_assignment(d)[1] == np.arange(16) for d in distances])

    @jax.jit
    def step(parameters, state, batch):
        gradient = jax.grad(lambda w: losses.matching_gap(encode(w, batch), 0.3))(parameters)
        with jax.numpy_dtype_promotion("standard"):  # for optax
            updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(parameters, updates), state

    parameters = [jnp.float32(rng.normal(0, 0.2, shape)) for shape in [(3, 21, 32), (3, 32, 8)]]
    optimiser = optax.adam(1e-2)
    state, before = optimiser.init(parameters), share_matched(parameters)
    for _ in range(300):
        parameters, state = step(parameters, state, train[:, rng.choice(1500, 16, replace=False)])
    assert before < 0.2
    assert share_matched(parameters) > 0.6
