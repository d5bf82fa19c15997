"""Measurements that need a fresh process: peak memory, and the first call."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxmot
from benchmarks import problems
from benchmarks.linear_program import highs
from benchmarks.timing import measure, once
from jaxmot import costs


def in_fresh_process(name, *arguments):
    command = [sys.executable, "-m", "benchmarks.isolated", name, json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def peak_megabytes():
    """The whole process's peak resident memory, Python and the compiler included. Linux only."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def _compiled_apart(function, points):
    """`function` gives a value, and with it the iterations and whether they converged."""
    points = jax.device_put(points)
    step, compiling = once(lambda: jax.jit(function).lower(points).compile())
    (_, (iterations, converged)), seconds = once(lambda: step(points))
    seconds = seconds if seconds > 2 else measure(lambda: step(points))[1]
    assert converged
    row = {"seconds": seconds, "compile": compiling, "peak MB": peak_megabytes()}
    return row | {"iterations": int(iterations)}


def _with_gradient(make, **options):
    def value(points):
        solution = jaxmot.solve_entropic(make(points), **options)
        return solution.value, (solution.iterations, solution.converged)

    return jax.grad(value, has_aux=True)


def barycentric_layer(m, n, dimension, structure):
    step = _with_gradient(costs.barycentric, gamma=0.05, structure=structure)
    return _compiled_apart(step, problems.gaussians(n, m, dimension=dimension)[0])


def exact(kind):
    cost = {
        "pair": lambda: costs.pairwise(problems.gaussians(20_000, 2, dimension=2)[0]),
        "chain": lambda: costs.chain(problems.gaussians(100, 50, dimension=2)[0]),
        "cycle": lambda: costs.chain(problems.gaussians(32, 8, dimension=2)[0], closed=True),
        "plane": lambda: costs.pairwise(problems.gaussians(300, 3, dimension=2)[0]),
        "ten dimensions": lambda: costs.pairwise(problems.gaussians(1000, 3, dimension=10)[0]),
    }[kind]()
    vertex, seconds = once(lambda: jaxmot.solve_exact(cost))
    assert vertex.converged
    return {"seconds": seconds, "peak MB": peak_megabytes()}


def graph(kind):
    rng, entropic = np.random.default_rng(0), jaxmot.solve_entropic
    if kind == "flow":
        call = lambda: entropic(costs.graph(problems.flow(16, 200)), gamma=1e-3)
    elif kind == "hub":
        cost = costs.graph(problems.hub())
        call = lambda: entropic(cost)
    elif kind == "grids":
        grid, weights = costs.grid([np.linspace(0, 1, 32)] * 2), rng.dirichlet([3] * 32**2, 16)
        call = lambda: entropic(costs.graph({(k, (k + 1) % 16): grid for k in range(16)}), weights)
    else:
        call = lambda: jaxmot.solve(
            costs.chain([rng.normal(size=(n, 2)) for n in (1400, 3800, 5800)])
        )
    solution, seconds = once(call)
    assert solution.converged
    return {"seconds": seconds, "peak MB": peak_megabytes(), "iterations": int(solution.iterations)}


def _solver(name):
    """By its name, or HiGHS by its options."""
    if name == "ott":
        from ott.experimental.mmsinkhorn import MMSinkhorn

        return lambda points: MMSinkhorn()(tuple(points))
    if isinstance(name, dict):
        return lambda points: highs(problems.host_tensor(points), options=name)
    return lambda points: {"solve": jaxmot.solve, "exact": jaxmot.solve_exact}[name](
        costs.pairwise(points)
    )


def _started(call):
    """Seconds for a call, once JAX's backend has started."""
    once(lambda: jax.numpy.sin(np.ones(3)))
    return once(call)[1]


def first_call(solver, jitted):
    solve, points = _solver(solver), jax.device_put(problems.iris()[0])
    return _started(lambda: (jax.jit(solve) if jitted else solve)(points))


def family(solver, count):
    rng, solve = np.random.default_rng(0), _solver(solver)
    members = [[rng.normal(size=(n, 2)) for n in rng.integers(10, 31, 3)] for _ in range(count)]

    def solve_and_read(points):
        result = solve(points)
        if solver == "solve":
            assert result.converged
            read = result.plan, result.marginal(0), result.pair_marginal(0, 2), *result.potentials
            return [np.asarray(x) for x in (*read, result.sample(jax.random.key(0), 10))]

    return _started(lambda: [solve_and_read(points) for points in members])


def chain(equal):
    rng = np.random.default_rng(0)
    sizes = [26] * 12 if equal else rng.permutation(np.arange(15, 39, 2))
    clouds = [rng.normal(size=(n, 2)) for n in sizes]
    edges = {(k, k + 1): problems.host_tensor(clouds[k : k + 2]) for k in range(11)}
    return _started(lambda: jaxmot.solve(costs.graph(edges)))


def tight(n, dimension, share, form):
    cost = costs.pairwise(problems.gaussians(n, 3, dimension=dimension)[0])

    def solve(cost):
        solution = jaxmot.solve(cost, relative_accuracy=share)
        return solution, (solution.iterations, solution.converged)

    return _compiled_apart(solve, cost.dense() if form == "tensor" else cost)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
