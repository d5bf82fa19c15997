"""Match the three iris species, one flower of each, and check the answers against HiGHS."""

import functools

import jaxmot
from benchmarks import problems
from benchmarks.linear_program import highs
from benchmarks.timing import measure, once

cost = jaxmot.costs.pairwise(problems.iris()[0])
optimum, lp_seconds = once(functools.partial(highs, cost.dense()))

line = "{:<10}{:>10}{:>13}{:>9}{:>14}{:>12}{:>10}".format
print("Three iris species of 50 flowers, at default settings. Times leave out compiling.\n")
print(line("method", "cost", "lower bound", "gap", "relative gap", "iterations", "seconds"))
for method in ("annealed", "pdaam"):
    solution, seconds = measure(functools.partial(jaxmot.solve, cost, method=method))
    bounds = (f"{x:.4f}" for x in (solution.cost, solution.lower_bound, solution.gap))
    share = f"{solution.relative_gap:.3%}"
    print(line(method, *bounds, share, int(solution.iterations), f"{seconds:.3f}"))
    assert solution.converged and solution.lower_bound <= optimum <= solution.cost
print(line("HiGHS", f"{optimum:.4f}", "", "", "", "", f"{lp_seconds:.3f}"))
