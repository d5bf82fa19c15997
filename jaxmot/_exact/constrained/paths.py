"""From a plan that is fair given the last few dates, to one that is fair given the whole past."""

from collections.abc import Sequence

import numpy as np

from jaxmot._costs.cost import Nodes
from jaxmot._exact.atoms import Atoms, distinct


def branching(plan: Atoms, pasts: Sequence[Nodes], most: int) -> Atoms | None:
    """Every path goes on as all do that share its points on `pasts[k]`. None if over `most` paths.

    The plan's margin on those dates and the next stays the same, and with it the cost.
    """
    first, _, places = distinct(plan.indices[:, :1])
    paths, masses = first, np.bincount(places, plan.masses)
    names = np.zeros(len(first), int)
    names[places] = np.arange(len(places))  # for each path, an atom in the same state
    for k, past in enumerate(pasts):
        states = distinct(plan.indices[:, past])[2]
        steps, atoms, places = distinct(np.stack([states, plan.indices[:, k + 1]], 1).astype(">i8"))
        shares = np.bincount(places, plan.masses) / np.bincount(states, plan.masses)[steps[:, 0]]
        counts, own = np.bincount(steps[:, 0]), states[names]
        if counts[own].sum() > most:
            return None
        parents = np.arange(len(paths)).repeat(counts[own])
        ends = counts.cumsum()[own] - counts[own].cumsum()
        taken = ends[parents] + np.arange(len(parents))
        paths, masses = (
            np.hstack([paths[parents], steps[taken, 1:]]),
            masses[parents] * shares[taken],
        )
        names = atoms[taken]
    return Atoms(paths.astype(int), masses)
