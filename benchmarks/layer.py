"""`solve_entropic` and its derivatives beside OTT-JAX, from points to result."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from ott.experimental.mmsinkhorn import MMSinkhorn
from ott.tools.sinkhorn_divergence import sinkdiv

import jaxmot
from benchmarks import problems
from benchmarks.timing import compiled_bytes, in_turns, measure, once
from jaxmot import costs


def ours(points, marginals, gamma):
    solution = jaxmot.solve_entropic(costs.pairwise(points), marginals, gamma=gamma)
    return solution.value, solution.converged


def mmsinkhorn(inner_iterations, points, marginals, gamma):
    solver = MMSinkhorn(threshold=1e-3, inner_iterations=inner_iterations)
    return solver(tuple(points), marginals and tuple(marginals), epsilon=gamma)


def theirs(*arguments):
    out = mmsinkhorn(*arguments)
    return out.ent_reg_cost, out.converged


def at_its_best(transform, arguments):
    """MMSinkhorn's call at its best `inner_iterations`, and that number.

    With 1 it stops soonest. With as many as it then took, it also computes its error only once.
    """
    counted = lambda *given: (1.0, mmsinkhorn(1, *given).n_iters)
    leaves = jax.tree.leaves(jax.jit(transform(counted))(*arguments))
    calls = {
        inner: functools.partial(jax.jit(transform(functools.partial(theirs, inner))), *arguments)
        for inner in {1, int(leaves[1].max())}
    }
    inner = min(calls, key=lambda inner: measure(calls[inner])[1])
    return calls[inner], inner


def arguments_for(name):
    points, marginals = jax.device_put(problems.named(name))
    return points, marginals, 0.05 * costs.pairwise(points).dense().std()


def with_gradient(function):
    return jax.value_and_grad(function, has_aux=True)


def compare(name, transform, arguments):
    peer, inner = at_its_best(transform, arguments)
    calls = [functools.partial(jax.jit(transform(ours)), *arguments), peer]
    results, firsts = zip(*map(once, calls), strict=True)
    seconds = in_turns(*calls)
    for a, b in zip(*map(jax.tree.leaves, results), strict=True):  # the same answer, both converged
        np.testing.assert_allclose(
            np.float32(a), np.float32(b), atol=0.02 * np.abs(np.float32(b)).max()
        )
    return {
        "problem": name,
        "jaxmot, s": seconds[0],
        "first call, s": firsts[0],
        "MMSinkhorn, s": seconds[1],
        "its `inner_iterations`": inner,
        "ratio": seconds[1] / seconds[0],
    }


def value_and_gradient():
    for name in ["iris", "digits", "128^3"]:
        yield compare(name, with_gradient, arguments_for(name))


def embeddings():
    for m, n, d in [
        (3, 64, 256),
        (3, 96, 768),
        (3, 192, 384),
        (3, 256, 256),
        (4, 64, 256),
        (2, 1024, 256),
    ]:
        arguments = jax.device_put(problems.views(m, n, d)), None, 0.05 * m**2
        row = compare(f"{m} × {n:,} × {d}", with_gradient, arguments)
        yield row | {"our memory, MB": compiled_bytes(with_gradient(ours), *arguments) / 1e6}


def _sinkdiv(inner_iterations, x, y, gamma):
    options = {"threshold": 1e-3, "inner_iterations": inner_iterations}
    return sinkdiv(x, y, epsilon=gamma, solve_kwargs=options)[0]


def divergence():
    own = lambda x, y, gamma: jaxmot.losses.divergence([x, y], gamma=gamma)
    peers = {inner: functools.partial(_sinkdiv, inner) for inner in (1, 5, 10)}
    for n, d in itertools.product([100, 1000, 4000], [2, 64]):
        rng = np.random.default_rng(0)
        x, y = rng.normal(size=(n, d)), rng.normal(d**-0.5, rng.uniform(0.5, 1.5, d), (n, d))
        clouds = jax.device_put(np.float32([x, y]))
        arguments = *clouds, 0.05 * costs.pairwise(clouds).dense().std()
        step = lambda f, given=arguments: functools.partial(jax.jit(jax.value_and_grad(f)), *given)
        calls = {inner: step(peer) for inner, peer in peers.items()}
        inner = min(calls, key=lambda inner: measure(calls[inner])[1])
        ((value, slope), first), (theirs, their_slope) = once(call := step(own)), calls[inner]()
        np.testing.assert_allclose(value, theirs, rtol=1e-3)
        assert np.linalg.norm(slope - their_slope) < 0.01 * np.linalg.norm(their_slope)
        seconds = in_turns(call, calls[inner])
        yield {
            "points": n,
            "dimensions": d,
            "jaxmot, s": seconds[0],
            "first call, s": first,
            "OTT-JAX, s": seconds[1],
            "its `inner_iterations`": inner,
            "ratio": seconds[1] / seconds[0],
        }


def batch():
    points = jnp.array([problems.gaussians(16, 3, seed)[0] for seed in range(256)])
    gammas = jax.vmap(lambda x: 0.05 * costs.pairwise(x).dense().std())(points)
    yield compare("256 problems of 16^3", jax.vmap, (points, None, gammas))
