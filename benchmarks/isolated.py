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
from benchmarks.timing import compiled_bytes, measure, once, seconds_per_pass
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


def iris():
    return _certified(costs.pairwise(problems.iris()[0]))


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


def first_call(solver, jitted):
    from ott.experimental.mmsinkhorn import MMSinkhorn

    points = tuple(jax.device_put(problems.iris()[0]))
    measure(lambda: jax.numpy.sin(np.ones(3)), most=1)  # start the backend
    solve = MMSinkhorn() if solver == "ott" else lambda x: jaxmot.solve(costs.pairwise(x))
    return once(lambda: (jax.jit(solve) if jitted else solve)(points))[1]


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
