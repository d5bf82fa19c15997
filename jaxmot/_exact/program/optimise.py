"""From a cost's form to its optimum, on the points that have weight."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmot._exact.atoms import no_atoms
from jaxmot._exact.budget import Budget, ignore, known
from jaxmot._exact.forms import LIMIT, HostForm, Tables
from jaxmot._exact.oracles.exact import ExactOracle, Terms, Vectors
from jaxmot._exact.oracles.partial import PartialOracle
from jaxmot._exact.program.column_generation import Bound, Optimum, generate_columns
from jaxmot._exact.program.first_guess import first_guess
from jaxmot._exact.program.trees import edge_by_edge
from jaxmot._structures.graphs.elimination import eliminate

COARSE_SHARE = 0.3  # of the time, for a coarser problem


def optimise(
    form: HostForm, weights: Sequence[np.ndarray], budget: Budget, prices: Vectors | None = None
) -> Optimum | None:
    """None if no plan avoids the forbidden tuples. Given `prices`, mass may stay behind."""
    if prices is not None and not all(map(len, weights)):
        return nothing_matched(weights, prices)
    if prices is None and (edges := forest_of(form, tuple(map(len, weights)))):
        each = budget.but(accuracy=budget.accuracy / len(edges), bar=None, keep=ignore)
        if each.relative_accuracy and min(matrix.min() for matrix in edges.values()) < 0:
            each = each.but(relative_accuracy=0)  # the edges' costs may cancel
        pair = lambda matrix, ends: optimise(Tables({(0, 1): matrix}), ends, each)
        return edge_by_edge(edges, weights, pair, budget)
    oracle = form.oracle(weights)
    quietly = budget.but(accuracy=0, bar=None, keep=ignore, deadline=budget.after(COARSE_SHARE))
    found = _from_a_guess(form, oracle, prices, functools.partial(optimise, budget=quietly), budget)
    if found is None or found.is_proved or found.is_within(budget):
        return found
    if oracle.central or budget.rounds < math.inf or not budget.seconds_left:
        return found
    # Near an optimum of zero, only potentials that grew from zero are small enough for a proof.
    budget.keep(known(found))
    again = _from_a_guess(form, oracle, prices, None, budget.but(keep=ignore))
    return again if again and again.is_proved else found


def nothing_matched(weights: Sequence[np.ndarray], prices: Vectors) -> Optimum:
    paid = math.fsum(np.concatenate(weights) * np.concatenate(prices))
    return Optimum(no_atoms(len(weights)), paid, Bound(paid, prices), 0.0)


def _from_a_guess(
    form: HostForm, oracle: ExactOracle, prices: Vectors | None, solve: Any, budget: Budget
) -> Optimum | None:
    leaving = None if prices is None else PartialOracle(oracle, prices)
    budget = budget if leaving is None else budget.keeping(leaving.without_nobody)
    if (start := first_guess(form, oracle, leaving, solve, budget)) is None:
        return None
    if leaving is not None:
        scaled = budget.but(mass=budget.mass * leaving.mass)
        optimum = generate_columns(leaving, leaving.weights, start, scaled)
        return optimum and leaving.without_nobody(optimum)
    if (optimum := generate_columns(oracle, oracle.weights, start, budget)) is None:
        return None
    # No plan costs less than the cheapest entries, and that bound needs no allowance for rounding.
    value = max(optimum.bound.value, oracle.least)
    return optimum._replace(bound=optimum.bound._replace(value=value))


def forest_of(form: HostForm, shape: tuple[int, ...]) -> Terms | None:
    """The edges, if there are several and they hold no cycle."""
    edges = form.terms or {}
    return edges if len(edges) > 1 and eliminate(tuple(edges), shape).width <= 1 else None


def extended(form: HostForm | None, shape: Any, support: Vectors, potentials: Vectors) -> Vectors:
    """Give each point of zero weight a potential that keeps ⊕f ≤ C, axis by axis.

    That takes passes over the form. Without one, they get a potential below any cost.
    """
    full, known = [np.full(n, -LIMIT if form is None else 0.0) for n in shape], list(support)
    for f, kept, own in zip(full, support, potentials, strict=True):
        f[kept] = own
    for k, n in enumerate(shape):
        if form is not None and len(support[k]) < n:
            known[k] = np.setdiff1d(np.arange(n), support[k])
            given = [f[kept] for f, kept in zip(full, known, strict=True)]
            if all(map(len, given)):  # or else there is no tuple yet that could bind them
                oracle = form.on(known).defined().oracle(list(map(np.ones_like, given)))
                slack, size = oracle.slack(given, k), sum(np.abs(f).max() for f in given)
                slack = np.where(slack < np.inf, slack, 0)
                full[k][known[k]] = slack - oracle.margin * (np.abs(slack) + size)
            known[k] = np.arange(n)
    return full
