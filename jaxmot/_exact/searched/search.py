"""From a cost that the planner has chosen to search, to the best that is found for it."""

from typing import Any

import numpy as np

from jaxmot._costs.searched_forms import PairsForm, SumForm, TuplesForm
from jaxmot._exact.atoms import Atoms
from jaxmot._exact.bounds.parts import InfeasibleError
from jaxmot._exact.budget import Budget
from jaxmot._exact.oracles.exact import Vectors
from jaxmot._exact.program.column_generation import Bound, Optimum
from jaxmot._exact.program.optimise import nothing_matched
from jaxmot._exact.searched.effort import best_effort
from jaxmot._exact.searched.function import Evaluated
from jaxmot._exact.searched.pairs import Pairs
from jaxmot._exact.searched.particles import Particles
from jaxmot._exact.searched.sums import Sum
from jaxmot._planner.planner import Search

SEARCHED: dict[type, Any] = {PairsForm: Pairs, SumForm: Sum, TuplesForm: Evaluated}


def search(
    planned: Search,
    marginals: Vectors,
    kept: Vectors,
    prices: Vectors | None,
    budget: Budget,
    whole: bool = False,
) -> Optimum | None:
    """On the `kept` points. None if there is no plan, and a cost of +inf if none was found.

    If `whole`, weights that are whole numbers get a plan of whole numbers.
    """
    weights = [p[own] for p, own in zip(marginals, kept, strict=True)]
    prices = prices and [c[own] for c, own in zip(prices, kept, strict=True)]
    if prices is not None and not all(map(len, weights)):
        return nothing_matched(weights, prices)
    mass = float(max(map(np.sum, weights)))

    def scaled(found: Optimum) -> Optimum:
        plan, (value, potentials) = found.plan, found.bound
        plan, bound = Atoms(plan.indices, mass * plan.masses), Bound(mass * value, potentials)
        return Optimum(plan, mass * found.cost, bound, mass * found.tolerance)

    budget = budget.but(effort=planned.effort, mass=budget.mass * mass).keeping(scaled)
    weights = [np.divide(p, mass, out=p) for p in weights]
    form = SEARCHED[type(planned.form)].of(planned.form.cost, marginals, kept, weights, prices)
    try:
        if not whole and (particles := Particles.among(form)):
            found = best_effort(particles, budget.keeping(particles.labelled))
            return scaled(particles.labelled(found, sparse=True))
        return scaled(best_effort(form, budget, whole))
    except InfeasibleError:
        return None
