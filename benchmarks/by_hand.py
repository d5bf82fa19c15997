"""Sinkhorn's loop in plain `jnp`, as someone would write it in place of using a library.

It has no stages, no momentum and no checks. Its gradient follows from the envelope theorem.
"""

import itertools
import string

import jax
import jax.numpy as jnp
from jax import lax

TOLERANCE = 1e-3


def solve(points, weights, gamma, most, way, rows=None):
    """The entropic value of squared distances over all pairs, in at `most` so many iterations.

    The kernel is stored for each of the "pairs", or as a "tensor", or is evaluated in "blocks" of
    so many rows. In "logs" it cannot underflow.
    """
    weights = weights or [jnp.full(len(x), 1 / len(x)) for x in points]
    if way == "blocks":
        return _scaled(lambda *given: _in_blocks(*given, gamma, rows), points, weights, gamma, most)
    pairs = itertools.combinations(range(len(points)), 2)
    logs = {(i, j): -_squares(points[i], points[j]) / gamma for i, j in pairs}
    if way != "pairs":
        axes = range(len(points))
        tensor = sum(jnp.expand_dims(x, list({*axes} - {*pair})) for pair, x in logs.items())
        if way == "logs":
            return _in_logs(tensor, weights, gamma, most)
        logs = {tuple(axes): tensor}
    return _scaled(_contracted, jax.tree.map(jnp.exp, logs), weights, gamma, most)


def divergence(x, y, gamma, most, way):
    between = solve([x, y], None, gamma, most, way)
    own = [_against_itself(z, gamma, most) for z in (x, y)]
    value = between["value"] - (own[0]["value"] + own[1]["value"]) / 2
    return {"value": value, "converged": jnp.array([z["converged"] for z in (between, *own)])}


def _squares(x, y):
    return (x**2).sum(1)[:, None] + (y**2).sum(1)[None] - 2 * x @ y.T


def _sweeps(refit, start, most):
    """`refit` gives a vector's new value, and how far its marginal was off."""

    def sweep(state):
        vectors, misses = list(state[0]), []
        for k in range(len(vectors)):
            vectors[k], miss = refit(k, vectors)
            misses.append(miss)
        # The first miss is that of the sweep before.
        return vectors, sum(misses[1:] or misses), state[2] + 1

    going = lambda state: (state[1] > TOLERANCE) & (state[2] < most)
    vectors, error, count = lax.while_loop(going, sweep, (start, jnp.inf, 0))
    return lax.stop_gradient(vectors), {"iterations": count, "converged": error <= TOLERANCE}


def _scaled(heard, kernel, weights, gamma, most):
    """`heard` sums the kernel to one axis, against the scalings of the others."""
    fixed = lax.stop_gradient(kernel)

    def refit(k, scalings):
        sums = heard(fixed, k, scalings)
        return weights[k] / sums, jnp.abs(scalings[k] * sums - weights[k]).sum()

    scalings, report = _sweeps(refit, weights, most)
    dual = sum(p @ jnp.log(u) for p, u in zip(weights, scalings, strict=True))
    return report | {"value": gamma * (dual + 1 - scalings[0] @ heard(kernel, 0, scalings))}


def _contracted(kernels, k, scalings):
    factors = kernels | {(j,): u for j, u in enumerate(scalings) if j != k}
    names = ["".join(string.ascii_letters[axis] for axis in axes) for axes in factors]
    return jnp.einsum(f"{','.join(names)}->{string.ascii_letters[k]}", *factors.values())


def _in_blocks(points, k, scalings, gamma, rows):
    def block(some):
        return jnp.exp(-_squares(some, points[1 - k]) / gamma) @ scalings[1 - k]

    padded = jnp.pad(points[k], [(0, -len(points[k]) % rows), (0, 0)])
    sums = lax.map(jax.checkpoint(block), padded.reshape(-1, rows, padded.shape[1]))
    return sums.ravel()[: len(points[k])]


def _in_logs(tensor, weights, gamma, most):
    others = lambda k: [axis for axis in range(tensor.ndim) if axis != k]

    def log_marginal(tensor, k, potentials):
        spread = (jnp.expand_dims(f, others(j)) for j, f in enumerate(potentials))
        return jax.nn.logsumexp(sum(spread, tensor), others(k))

    def refit(k, potentials):
        logs = log_marginal(lax.stop_gradient(tensor), k, potentials)
        return potentials[k] + jnp.log(weights[k]) - logs, jnp.abs(jnp.exp(logs) - weights[k]).sum()

    potentials, report = _sweeps(refit, [jnp.log(p) for p in weights], most)
    dual = sum(p @ f for p, f in zip(weights, potentials, strict=True))
    mass = jnp.exp(log_marginal(tensor, 0, potentials)).sum()
    return report | {"value": gamma * (dual + 1 - mass)}


def _against_itself(x, gamma, most):
    """Both scalings are the same, and averaging finds them in a few steps."""
    kernel, weight = jnp.exp(-_squares(x, x) / gamma), 1 / len(x)

    def refit(_, scalings):
        sums = lax.stop_gradient(kernel) @ scalings[0]
        return jnp.sqrt(scalings[0] * weight / sums), jnp.abs(scalings[0] * sums - weight).sum()

    (u,), report = _sweeps(refit, [jnp.full(len(x), weight)], most)
    return report | {"value": gamma * (2 * jnp.log(u).mean() + 1 - u @ kernel @ u)}
