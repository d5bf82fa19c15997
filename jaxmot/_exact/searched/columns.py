"""Column generation on the tuples near a search's plans."""

import numpy as np

from jaxmot._exact.atoms import Atoms, merged
from jaxmot._exact.budget import Budget
from jaxmot._exact.oracles.partial import PartialOracle
from jaxmot._exact.program.column_generation import Bound, Optimum, Start, generate_columns
from jaxmot._exact.searched.interface import Search
from jaxmot._exact.searches.neighbours import NeighbourOracle


def near_the_plans(
    search: Search, plans: list[np.ndarray], vertex: Atoms | None, bound: Bound, budget: Budget
) -> Optimum | None:
    """From the rows of some plans, the best first, and that plan itself if it is a `vertex`.

    The result's own bound means nothing.
    """
    form = search.form
    support, seen = (own[(own < form.sizes).all(1)] for own in (plans[0], np.concatenate(plans)))
    if not len(seen):
        return None
    sizes = np.abs([*form.costs(seen), *search.costs(plans[0])])
    largest = sizes.max(where=sizes < np.inf, initial=0) or 1.0
    # A true bound would end it at once, where it is run only to make a vertex.
    low = max(-4 * largest, bound.value if vertex and not form.prices else -np.inf)
    oracle = NeighbourOracle(form, low, seen, 2 * largest, largest, form.floor)
    potentials = oracle.levelled(seen, [np.where(np.isfinite(f), f, 0) for f in bound.potentials])
    tuples = np.concatenate([seen, oracle.promising(support, potentials)])
    if form.prices is None:
        start = Start(merged(vertex) if vertex else form.any_plan(), tuples, Bound(low, potentials))
        return generate_columns(oracle, form.weights, start, budget)

    leaving = PartialOracle(oracle, form.prices)
    if vertex is None:
        plan = leaving.first_plan()
    else:
        rows = Atoms(search.renamed(vertex.indices), vertex.masses)
        plan = merged(leaving.from_rows(rows, search.rules.are_tuples(rows.indices)))
    bound = Bound(low / leaving.mass, [np.append(f, 0) for f in potentials])
    start = Start(plan, np.concatenate([tuples, leaving.singles]), bound)
    found = generate_columns(
        leaving, leaving.weights, start, budget.keeping(leaving.without_nobody)
    )
    return found and leaving.without_nobody(found)
