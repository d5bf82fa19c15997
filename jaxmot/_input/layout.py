"""Which structure a cost is stored in, or why it fits none."""

import math
from typing import Any

from jaxmot._input.cost_types import Graph, Pairwise
from jaxmot._input.limits import check_entries, check_tensor, smaller_forms
from jaxmot._structures import axes
from jaxmot._structures.elimination import eliminate

STRUCTURES = ("auto", "dense", "factored")

MOST_VISITS = 2**10  # tuples that one pass over three tables may visit, for each of max_entries


def check_method_fits(method: str, structure: str) -> str:
    """The structure to use, given that the paper's methods keep their plan as a tensor."""
    if method not in ("pdaam", "sinkhorn") or structure not in STRUCTURES:
        return structure
    if structure == "factored":
        raise ValueError(
            f"method={method!r} needs the dense tensor. Use method='annealed', which runs on any "
            "structure."
        )
    return "dense"


def choose_layout(cost: Any, structure: str, dense_up_to: int, max_entries: int) -> str:
    """Up to `dense_up_to` entries the tensor is the faster form."""
    shape, entries, factored = cost.shape, math.prod(cost.shape), isinstance(cost, Graph | Pairwise)
    if structure == "factored" and not factored:
        raise ValueError(
            "structure='factored' needs a cost that is a sum over pairs: costs.pairwise, "
            "barycentric, coulomb or graph. This one can run with structure='dense'."
        )
    if structure == "dense" or not factored or len(shape) == 2:
        check_tensor(shape, max_entries, "The cost tensor", smaller_forms(shape, factored))
        return "dense"

    sizes = {"triangle": axes.table_entries(shape, axes.thirds(shape))}
    what = f"The factored cost of shape {shape}"
    alternatives = "Use fewer points"
    if isinstance(cost, Graph):
        elimination = eliminate(tuple(cost.edges), shape)
        if elimination.width < len(shape) - 1 and elimination.entries <= max_entries:
            return "junction"
        sizes["junction"] = elimination.entries
        if elimination.width > 2:
            what = f"The graph is too wide (treewidth about {elimination.width}). Its factored cost"
            alternatives = "Chains, trees, cycles and their like run at any m. Use fewer edges"
    elif len(shape) > 3:
        alternatives = (
            "Chains, trees, cycles and other costs.graph costs of small treewidth run at any m, "
            "and jaxmot.barycenter and jaxmot.solve_exact take any number of clouds under squared "
            "distances in up to three dimensions. Use those, or fewer points"
        )
    if structure == "auto" and entries <= min(dense_up_to, max_entries):
        return "dense"
    check_entries(min(sizes.values()), max_entries, what, alternatives)
    if entries > max_entries * MOST_VISITS:
        check_entries(sizes.get("junction", entries), max_entries, what, alternatives)
    return "triangle"


def fits_three_tables(shape: axes.Shape, max_entries: int) -> bool:
    if len(shape) < 3 or math.prod(shape) > max_entries * MOST_VISITS:
        return False
    return axes.table_entries(shape, axes.thirds(shape)) <= max_entries


def stored_entries(cost: Any, layout: str) -> int:
    if layout == "junction":
        return eliminate(tuple(cost.edges), cost.shape).entries
    if layout == "triangle":
        return axes.table_entries(cost.shape, axes.thirds(cost.shape))
    return math.prod(cost.shape)
