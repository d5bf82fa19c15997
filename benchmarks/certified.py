"""`solve` and `solve_exact` beside their peers. Each function gives the rows of one table."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import ot

import jaxmot
from benchmarks import peers, problems
from benchmarks.isolated import in_fresh_process
from benchmarks.linear_program import highs
from benchmarks.timing import compiled_bytes, in_turns, looped_passes, measure, once
from jaxmot import costs, pdaam
from jaxmot._structures.dense import DenseKernel


def solved(*arguments, **options):
    solution, seconds = measure(functools.partial(jaxmot.solve, *arguments, **options), most=200)
    assert solution.converged
    return {"iterations": int(solution.iterations), "seconds": seconds}


def default_solve():
    for name in ["iris", "digits", "128^3", "16^5"]:
        points, marginals = jax.device_put(problems.named(name))
        cost = costs.pairwise(points)
        tensor = cost.dense()
        accuracy = 1e-3 * float(np.ptp(tensor))
        peer = peers.best_mmsinkhorn(points, marginals, accuracy)
        ours = solved(cost, marginals, accuracy=accuracy)
        yield {
            "problem": name,
            "jaxmot, s": ours["seconds"],
            "MMSinkhorn, s": peer["seconds"],
            "ratio": peer["seconds"] / ours["seconds"],
            "iterations, ours and theirs": f"{ours['iterations']}, {peer['iterations']}",
            "their epsilon / accuracy": peer["epsilon"],
            "their threshold": peer["threshold"],
            "our memory, in tensors": compiled_bytes(jaxmot.solve, tensor, marginals)
            / tensor.nbytes,
        }


def exact():
    for name in ["iris", "20^4", "70^3", "16^5", "digits"]:
        points, marginals = problems.named(name)
        cost = np.asarray(costs.pairwise(points).dense(), float)
        vertex, ours = measure(functools.partial(jaxmot.solve_exact, cost, marginals), most=3)
        best, peer = once(functools.partial(highs, cost, marginals))
        assert abs(best - vertex.cost) <= 1e-7 * np.ptp(cost)
        yield {
            "problem": name,
            "entries": cost.size,
            "jaxmot, s": ours,
            "HiGHS, s": peer,
            "ratio": peer / ours,
        }


@jax.jit
def by_hand(problem):
    going = lambda state: ~pdaam.should_stop(problem, state)
    state = jax.lax.while_loop(going, functools.partial(pdaam.step, problem), pdaam.init(problem))
    return state.iteration, pdaam.plan(problem, state)


def kernel():
    def row(what, ours, against, theirs):
        return {
            "what": what,
            "s": ours,
            "against": against,
            "its s": theirs,
            "times as long": ours / theirs,
        }

    tensor, ones = jnp.asarray(problems.unit_range("random", 64, 4, 0)[0]), jnp.ones((4, 64))
    one_pass, total = jax.jit(lambda t, s: DenseKernel(t).marginals(s)), jax.jit(jnp.sum)
    seconds, against = in_turns(lambda: one_pass(tensor, ones), lambda: total(tensor), rounds=200)
    yield row("all marginals, 64^4", seconds, "`jnp.sum`", against)

    repeats = 1000  # so many that starting with a cold cache does not count against the pass
    for kind, accuracy in [("random", 0.001), ("geometric", 0.0125)]:
        cost, marginals = jax.device_put(problems.unit_range(kind, 40, 4, 0))
        whole = functools.partial(jaxmot.solve, cost, marginals, accuracy=accuracy, method="pdaam")
        own = functools.partial(by_hand, pdaam.prepare(cost, marginals, accuracy))
        solution, passes = whole(), looped_passes(cost, repeats)
        assert solution.converged
        runs = [("`solve`", whole, solution.iterations), ("your own loop", own, own()[0])]
        for how, run, steps in runs:
            seconds, against = in_turns(run, passes, rounds=15)
            what = f"a `pdaam` step in {how}, {kind} 40^4, mean of all {steps}"
            yield row(what, seconds / int(steps), "one pass", against / repeats)

    for jitted, how in [(False, "both called directly"), (True, "both inside `jax.jit`")]:
        ours, theirs = (
            in_fresh_process("first_call", solver, jitted) for solver in ("jaxmot", "ott")
        )
        yield row(f"first call on iris, {how}", ours, "`MMSinkhorn`'s", theirs)


def paper():
    settings = [(15, e) for e in (0.25, 0.1, 0.05, 0.025, 0.0125)] + [
        (n, 0.05) for n in (5, 10, 20, 30)
    ]
    for kind, (n, accuracy), seed in itertools.product(["random", "geometric"], settings, range(5)):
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
        cost = costs.pairwise(points)
        tensor = np.asarray(cost.dense(), float)
        row = lambda solver, relative, seconds: {
            "problem": name, "solver": solver, "accuracy": relative, "seconds": seconds  # noqa: B023
        }  # fmt: skip
        for relative in (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-7):
            goal = relative * np.ptp(tensor)
            for method in (m for m, limit in tightest.items() if relative >= limit):
                with jax.enable_x64(method == "newton"):
                    given = jnp.asarray(tensor) if method == "newton" else cost
                    yield row(
                        method, relative, solved(given, accuracy=goal, method=method)["seconds"]
                    )
            if relative >= 1e-3:
                best = peers.best_mmsinkhorn(points, None, goal)
                yield row("MMSinkhorn", relative, best and best["seconds"])
            if relative >= 1e-3 and tensor.ndim == 2:
                yield row("POT sinkhorn", relative, peers.best_pot_sinkhorn(tensor, goal))
        yield row("solve_exact", 0, measure(functools.partial(jaxmot.solve_exact, tensor))[1])
        yield row("HiGHS", 0, once(functools.partial(highs, tensor))[1])
        if tensor.ndim == 2:
            yield row("POT emd", 0, measure(functools.partial(ot.emd, [], [], tensor))[1])
