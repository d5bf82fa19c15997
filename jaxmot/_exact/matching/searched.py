"""A matching from the search that `solve_exact` uses, on whole points."""

import numpy as np

from jaxmot._exact.atoms import along
from jaxmot._exact.budget import Budget
from jaxmot._exact.first_plan import ordered_support
from jaxmot._exact.matching.branching import Best
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import Optimum
from jaxmot._exact.searched.search import search
from jaxmot._exact.searches.arrangements import Rules
from jaxmot._planner.planner import Search


def searched_matching(planned: Search, prices: Vectors, budget: Budget) -> tuple[Rules, Best]:
    cost, sizes = planned.form.cost, tuple(map(len, prices))
    rules = Rules(lambda rows: cost._at(rows % cost.shape), prices, partial := cost.shape != sizes)
    # With so many absent members, each point can be alone in its row.
    weights = [np.append(np.ones(n), [sum(sizes) + 1 - n] * partial) for n in sizes]
    kept, all_taken = ordered_support(cost, weights), np.isinf(np.concatenate(prices)).all()
    caps = None if all_taken else [np.append(c, [0] * partial) for c in prices]

    def judged(found: Optimum) -> tuple[Rules, Best]:
        tuples = along(kept, found.plan.indices[np.argsort(-found.plan.masses, kind="stable")])
        arrangement = rules.arrangement(np.where(tuples < sizes, tuples, -1))
        best = Best.of(rules, arrangement, found.bound.value, floor=0)
        return rules, best._replace(tolerance=max(best.tolerance, found.tolerance))

    found = search(planned, weights, kept, caps, budget.keeping(judged), whole=True)
    if found is None:
        return rules, Best(rules.arrangement(), np.inf, np.inf, 0.0)
    return judged(found)
