"""Default calls at random sizes, each beside what its user would otherwise run.

A family draws one problem, and gives its size, our call and the rivals' calls. All return the same
number, or ours a lower one. `SEED=7 make bench ARGS=survey` draws other sizes.
"""

import functools
import os
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import ot
from sklearn.datasets import load_digits

import jaxmot
from benchmarks import problems
from benchmarks.network_simplex import STARTS, simplex
from benchmarks.timing import in_turns, once
from jaxmot import costs

DRAWS = 3


def between(rng, least, most):
    """Every order of magnitude is as likely."""
    return round(least * (most / least) ** rng.random())


def mixture(rng, count, dimension):
    centres = rng.normal(scale=2, size=(rng.integers(1, 6), dimension))
    return rng.normal(rng.choice(centres, count))


def at_each_start(call):
    return [functools.partial(call, start) for start in STARTS]


def one_digit(rng, count):
    images, labels = load_digits(return_X_y=True)
    return rng.choice(images[labels == rng.integers(10)], count, replace=False).reshape(-1, 8, 8)


def clouds(rng):
    n, dimension = between(rng, 600, 6000), between(rng, 2, 100)
    x, y = mixture(rng, n, dimension), mixture(rng, between(rng, 0.6 * n, n), dimension)
    ours = lambda: jaxmot.solve_exact(costs.pairwise([x, y])).cost
    return (
        f"{n} × {len(y)}, d = {dimension}",
        ours,
        *at_each_start(lambda start: simplex(ot.dist(x, y), start=start)),
    )


def matrix(rng):
    n, rank = between(rng, 500, 2500), rng.choice([1, 5, 0])
    left, right = rng.random((2, n, max(rank, 1)))
    entries = np.exp(-left @ right.T) if rank else rng.exponential(size=(n, n))
    a, b = rng.dirichlet(np.ones(n), 2)
    ours = lambda: jaxmot.solve_exact(entries, [a, b]).cost
    return (
        f"{n}², {'smooth' if rank else 'random'}",
        ours,
        *at_each_start(lambda start: simplex(entries, a, b, start)),
    )


def tree(rng):
    days = [mixture(rng, between(rng, 400, 3000), 5) for _ in range(between(rng, 3, 6))]
    ours = lambda: jaxmot.solve_exact(costs.chain(days)).cost
    theirs = lambda start: sum(simplex(x, start=start) for x in map(ot.dist, days[:-1], days[1:]))
    return ", ".join(str(len(day)) for day in days), ours, *at_each_start(theirs)


def images(rng):
    m, side = between(rng, 10, 50), 8 * between(rng, 3, 5)
    stack = one_digit(rng, m).repeat(side // 8, 1).repeat(side // 8, 2)
    stack, reg = stack / stack.sum((1, 2), keepdims=True), 2 / side**2
    mean_row = lambda image: np.asarray(image).sum(1) @ np.arange(side)  # which no blur moves
    ours = lambda: mean_row(jaxmot.grid_barycenter(stack, gamma=reg / m).masses)
    theirs = lambda: mean_row(ot.bregman.convolutional_barycenter2d(stack, reg, stopThr=1e-3))
    return f"{m} × {side}²", ours, theirs


def measures(rng):
    stack = one_digit(rng, between(rng, 25, 120))
    points = [np.transpose(image.nonzero()).astype(float) for image in stack]
    weights = [image[image.nonzero()] / image.sum() for image in stack]

    def theirs():
        atoms = ot.lp.free_support_barycenter(points, weights, rng.uniform(0, 7, (500, 2)))
        return np.mean(
            [simplex(ot.dist(x, atoms), p) for x, p in zip(points, weights, strict=True)]
        )

    return f"{len(stack)} digits", lambda: jaxmot.barycenter(points, weights).cost, theirs


def cycle(rng):
    m, n, gamma = between(rng, 6, 14), between(rng, 60, 140), 3e-3
    edges = problems.flow(m, n)
    # The last kernel leads from the last node back to the first.
    kernels = [np.exp(-edges[k, k + 1] / gamma) for k in range(m - 1)]
    kernels = [*kernels, np.exp(-edges[0, m - 1].T / gamma)]
    kernels = [np.where(kernel > 1e-60, kernel, 0) for kernel in kernels]  # subnormals are slow

    def sinkhorn():
        logs, error = np.zeros((m, n)), 1.0
        while error > 1e-3:
            onward, walked, error = {m - 1: kernels[-1]}, np.eye(n), 0.0
            for k in range(m - 2, -1, -1):
                onward[k] = (kernels[k] * np.exp(logs[k + 1])) @ onward[k + 1]
            for k in range(m):
                shares = n * np.exp(logs[k]) * (walked.T * onward[k]).sum(1)
                logs[k], error = logs[k] - np.log(shares), error + np.abs(shares - 1).mean()
                walked = (walked * np.exp(logs[k])) @ kernels[k]
        return gamma * logs.sum() / n

    ours = lambda: jaxmot.solve_entropic(costs.graph(edges), gamma=gamma).value
    return f"{m} × {n}", ours, sinkhorn


def function(rng):
    views = jnp.array(problems.views(3, between(rng, 40, 100), between(rng, 64, 256)))
    spread = lambda x, y, z: -2 * jnp.log(jnp.linalg.norm(x + y + z) / 3)

    def tensor(views):
        over_two = jax.vmap(jax.vmap(spread, (None, None, 0)), (None, 0, None))
        return jax.lax.map(jax.checkpoint(lambda x: over_two(x, *views[1:])), views[0])

    def call(make):
        gradient = jax.grad(lambda views: jaxmot.solve_entropic(make(views), gamma=0.2).value)
        norm = jax.jit(lambda views: jnp.linalg.norm(gradient(views)))
        return lambda: norm(views)

    size = " × ".join(map(str, views.shape))
    return size, call(lambda views: costs.from_function(spread, views)), call(tensor)


def smaller(rng):
    larger = rng.normal(size=(3, between(rng, 150, 300), 2))
    fewer = larger[:, : int(rng.uniform(0.6, 0.85) * larger.shape[1])]
    call = lambda x: lambda: 1.0 * jaxmot.solve(costs.pairwise(x), relative_accuracy=1e-3).converged
    return f"3 × {fewer.shape[1]} beside 3 × {larger.shape[1]}", call(fewer), call(larger)


def auto(rng):
    m, dimension, gamma = rng.integers(2, 5), rng.integers(1, 4), 10 ** rng.uniform(-1, 0.2)
    cost = costs.barycentric(
        rng.normal(size=(m, round(between(rng, 1e7, 3e8) ** (1 / m)), dimension))
    )
    call = lambda way: lambda: jaxmot.solve_entropic(cost, gamma=gamma, structure=way).value
    size = f"{m} × {cost.shape[0]}, d = {dimension}, γ = {gamma:.2f}"
    return size, *map(call, ["auto", "factored", "quadrature"])


# Each with its rival, and how far our number may be below and above that one's, as shares.
EXACT, CLOSE, NO_HIGHER = (1e-8, 1e-8), (1e-2, 1e-2), (1, 0)
FAMILIES = {
    clouds: ("`solve_exact` on two clouds", "POT's `emd2`", EXACT),
    matrix: ("`solve_exact` on a matrix", "POT's `emd2`", EXACT),
    tree: ("`solve_exact` on a chain", "POT's `emd2` on each edge", EXACT),
    images: ("`grid_barycenter` of small images", "POT's `convolutional_barycenter2d`", CLOSE),
    measures: (
        "`barycenter` of small measures",
        "POT's, of 500 atoms and a higher cost",
        NO_HIGHER,
    ),
    cycle: ("`solve_entropic` on a cycle", "Sinkhorn's loop in NumPy", CLOSE),
    function: ("the gradient through `from_function`", "the tensor by `vmap`", CLOSE),
    smaller: ("`solve` to 0.1%", "the same on more points", EXACT),
    auto: ('`structure="auto"`', "the quickest structure by hand", CLOSE),
}
ON_THE_HOST = clouds, matrix, tree, measures


def draw(family, rng):
    size, *calls = family(rng)
    (ours, *others), seconds = zip(*map(once, calls), strict=True)
    if family not in ON_THE_HOST or max(seconds) < 1:
        seconds = [once(call)[1] for call in calls]  # now that they are compiled
        seconds = seconds if max(seconds) > 1 else in_turns(*calls, rounds=5)
    below, above = FAMILIES[family][2]
    assert all(-below <= (ours - other) / abs(other) <= above for other in others), (
        size,
        ours,
        others,
    )
    jax.clear_caches()
    print(f"{family.__name__}, {size}: {min(seconds[1:]) / seconds[0]:.2g}", flush=True)
    return min(seconds[1:]) / seconds[0], size


def survey():
    seed = int(os.environ.get("SEED", 0))
    for place, (family, (call, rival, _)) in enumerate(FAMILIES.items()):
        found = [draw(family, np.random.default_rng([seed, place, k])) for k in range(DRAWS)]
        worst, size = min(found)
        typical = statistics.median(ratio for ratio, _ in found)
        yield {"call": call, "against": rival, "median": typical, "worst": worst, "at": size}
