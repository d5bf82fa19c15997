"""`solve` and `solve_exact` beside their peers. Each function gives the rows of one table."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import ot

import jaxmot
from benchmarks import peers, problems
from benchmarks.linear_program import best_highs
from benchmarks.timing import in_turns, measure, once
from jaxmot import costs
from jaxmot._support.compiling import enable_x64


def solved(*arguments, **options):
    solution, seconds = measure(functools.partial(jaxmot.solve, *arguments, **options), most=200)
    assert solution.converged
    return {"iterations": int(solution.iterations), "seconds": seconds}


@jax.jit
def to_a_share(points, marginals, share):
    return jaxmot.solve(costs.pairwise(points), marginals, relative_accuracy=share)


def default_solve():
    for name in ["iris", "digits", "16^5"]:
        points, marginals = jax.device_put(problems.named(name))
        best = jaxmot.solve_exact(costs.pairwise(points), marginals).cost
        cap = peers.iterations_in_time(points, marginals)
        first = once(functools.partial(to_a_share, points, marginals, 1e-2))[1]
        for share in (1e-2, 1e-3):
            run = functools.partial(to_a_share, points, marginals, share)
            ours, seconds = measure(run)
            assert ours.converged
            found = peers.best_mmsinkhorn(points, marginals, share * best, cap)
            peer, count = found or (None, f"over {cap}")
            theirs = peers.TIME_LIMIT
            if peer:
                once(peer)
                seconds, theirs = in_turns(run, peer)
            yield {
                "problem": name,
                "share": share,
                "jaxmot, s": seconds,
                "first call, s": first,
                "MMSinkhorn, s": theirs if peer else f"not within {theirs}",
                "ratio": theirs / seconds,
                "iterations, ours and theirs": f"{ours.iterations}, {count}",
            }


def exact():
    named = lambda name: (
        name,
        problems.host_tensor(problems.named(name)[0]),
        problems.named(name)[1],
    )
    electrons = lambda n: (f"electrons, {n}^3", *problems.electrons(n))
    for name, cost, marginals in [
        *map(named, ["iris", "70^3", "16^5", "digits"]),
        electrons(60),
    ]:
        vertex, ours = measure(functools.partial(jaxmot.solve_exact, cost, marginals), most=3)
        best, peer = best_highs(cost, marginals)
        assert vertex.converged and abs(best - vertex.cost) <= 1e-4 * best
        yield {
            "problem": name,
            "entries": cost.size,
            "jaxmot, s": ours,
            "HiGHS, s": peer,
            "ratio": peer / ours,
        }


def paper():
    settings = [(15, e) for e in (0.25, 0.1, 0.05, 0.025, 0.0125)] + [
        (n, 0.05) for n in (5, 10, 30)
    ]
    for kind, (n, accuracy), seed in itertools.product(["random", "geometric"], settings, range(3)):
        problem = jax.device_put(problems.unit_range(kind, n, 4, seed))
        for method in ("pdaam", "sinkhorn"):
            run = functools.partial(jaxmot.solve, *problem, accuracy=accuracy, method=method)
            solution, seconds = measure(run, budget=0.05)
            assert solution.converged
            where = {"cost": kind, "n": n, "accuracy": accuracy, "seed": seed, "method": method}
            yield where | {"iterations": int(solution.iterations), "seconds": seconds}


def accuracy():
    tightest = {"annealed": 1e-4, "pdaam": 1e-3, "sinkhorn": 1e-3, "newton": 1e-7}
    for name in ["iris", "400^2"]:
        points = jax.device_put(problems.named(name)[0])
        cost, cap = costs.pairwise(points), peers.iterations_in_time(points, None)
        tensor = np.asarray(cost.dense(), float)
        row = lambda solver, relative, seconds: {
            "problem": name, "solver": solver, "accuracy": relative, "seconds": seconds  # noqa: B023
        }  # fmt: skip
        for relative in (1e-2, 1e-3, 1e-4, 1e-5, 1e-7):
            goal = relative * np.ptp(tensor)
            methods = tightest if tensor.ndim > 2 else ["annealed"]
            for method in (m for m in methods if relative >= tightest[m]):
                with enable_x64(method == "newton"):
                    given = jnp.asarray(tensor) if method == "newton" else cost
                    yield row(
                        method, relative, solved(given, accuracy=goal, method=method)["seconds"]
                    )
            if relative >= 1e-3 and tensor.ndim > 2:
                best = peers.best_mmsinkhorn(points, None, goal, cap)
                yield row("MMSinkhorn", relative, best and measure(best[0])[1])
            if relative >= 1e-3 and tensor.ndim == 2:
                yield row("POT sinkhorn", relative, peers.best_pot_sinkhorn(tensor, goal))
        yield row("solve_exact", 0, measure(functools.partial(jaxmot.solve_exact, tensor))[1])
        yield row("HiGHS", 0, best_highs(tensor)[1])
        if tensor.ndim == 2:
            yield row("POT emd", 0, measure(functools.partial(ot.emd, [], [], tensor))[1])
