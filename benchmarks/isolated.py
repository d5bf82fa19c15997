"""Measurements that need a fresh process: peak memory, and the first call."""

import functools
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
from benchmarks.timing import compiled_bytes, once, seconds_per_pass
from jaxmot import costs


def in_fresh_process(name, *arguments):
    command = [sys.executable, "-m", "benchmarks.isolated", name, json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def peak_megabytes():
    """The whole process's peak resident memory, Python and the compiler included. Linux only."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def _first_and_later(call):
    _, first = once(call)
    result, seconds = once(call)
    return result, {"seconds": seconds, "compile": first - seconds, "peak MB": peak_megabytes()}


def dense(n, m):
    cost = costs.pairwise(problems.gaussians(n, m)[0]).dense()

    def solve():
        solution = jaxmot.solve(cost)
        assert solution.converged
        return int(solution.iterations)

    iterations, row = _first_and_later(solve)
    ratio = compiled_bytes(jaxmot.solve, cost) / cost.nbytes
    return row | {"iterations": iterations, "tensors": ratio, "pass": seconds_per_pass(cost)}


def graph(n, m, closed):
    return _certified(problems.path(n, m, closed))


def _certified(cost):
    solution, row = _first_and_later(lambda: jaxmot.solve(cost))
    assert solution.converged
    return row | {"iterations": int(solution.iterations)}


def three_clouds(n):
    points = problems.gaussians(n, 3)[0]

    def value(points):
        solution = jaxmot.solve_entropic(costs.pairwise(points))
        return solution.value, (solution.iterations, solution.converged)

    step = jax.jit(jax.grad(value, has_aux=True))
    (_, (iterations, converged)), row = _first_and_later(lambda: step(points))
    assert converged
    return row | {"iterations": int(iterations)}


def _solver(name):
    if name == "ott":
        from ott.experimental.mmsinkhorn import MMSinkhorn

        return lambda points: MMSinkhorn()(tuple(points))
    if name == "highs":
        return lambda points: highs(problems.host_tensor(points))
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
    cost = cost.dense() if form == "tensor" else cost
    solve = (
        jaxmot.solve_exact
        if share == 0
        else functools.partial(jaxmot.solve, relative_accuracy=share)
    )
    result, row = _first_and_later(
        lambda: (lambda r: (bool(r.converged), float(r.gap / r.cost)))(solve(cost))
    )
    assert result[0]
    return row | {"relative gap": result[1]}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
