"""`solve_entropic` and its derivatives beside `MMSinkhorn`, from points to result."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from ott.experimental.mmsinkhorn import MMSinkhorn

import jaxmot
from benchmarks import problems
from benchmarks.timing import in_turns, measure
from jaxmot import costs


def ours(points, marginals, gamma):
    solution = jaxmot.solve_entropic(costs.pairwise(points), marginals, gamma=gamma)
    return solution.value, solution.converged


def theirs(points, marginals, gamma):
    out = MMSinkhorn(threshold=1e-3)(tuple(points), marginals and tuple(marginals), epsilon=gamma)
    return out.ent_reg_cost, out.converged


def through_plan(points, marginals, gamma):
    solution = jaxmot.solve_entropic(costs.pairwise(points), marginals, gamma=gamma)
    return jnp.sum(solution.plan**2), solution.converged


def arguments_for(name):
    points, marginals = jax.device_put(problems.named(name))
    return points, marginals, 0.05 * costs.pairwise(points).dense().std()


def timed(function, arguments):
    return measure(functools.partial(jax.jit(function), *arguments), most=500)


def with_gradient(function):
    return jax.value_and_grad(function, has_aux=True)


def compare(name, transform, arguments):
    results, seconds = zip(*(timed(transform(f), arguments) for f in (ours, theirs)), strict=True)
    for a, b in zip(*map(jax.tree.leaves, results), strict=True):  # the same answer, both converged
        np.testing.assert_allclose(
            np.float32(a), np.float32(b), atol=0.02 * np.abs(np.float32(b)).max()
        )
    return {
        "problem": name,
        "jaxmot, s": seconds[0],
        "MMSinkhorn, s": seconds[1],
        "ratio": seconds[1] / seconds[0],
    }


def value_and_gradient():
    for name in ["iris", "digits", "128^3", "16^6"]:
        yield compare(name, with_gradient, arguments_for(name))


def large_gradient():
    for name in ["256^3", "64^4"]:
        yield compare(name, with_gradient, arguments_for(name))


def batch():
    points = jnp.array([problems.gaussians(16, 3, seed)[0] for seed in range(256)])
    gammas = jax.vmap(lambda x: 0.05 * costs.pairwise(x).dense().std())(points)
    yield compare("256 problems of 16^3", jax.vmap, (points, None, gammas))


def gradient_overhead():
    for name in ["iris", "digits", "128^3", "16^6"]:
        arguments, row = arguments_for(name), {"problem": name}
        for label, loss in [("value", ours), ("plan", through_plan)]:
            calls = [functools.partial(jax.jit(f), *arguments) for f in (loss, with_gradient(loss))]
            forward, backward = in_turns(*calls, rounds=15)
            row |= {
                f"{label}, forward, s": forward,
                f"{label}, with gradient, times as long": backward / forward,
            }
        yield row
