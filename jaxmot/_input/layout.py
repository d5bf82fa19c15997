"""Which structure a cost is stored in, or why it fits none."""

import math
from typing import Any, NamedTuple

from jaxmot._input import star
from jaxmot._input.cost_types import Cost, Graph, Grid, Pairwise
from jaxmot._input.edges import edges_of
from jaxmot._input.limits import TooLargeError, check_entries, check_tensor, smaller_forms
from jaxmot._structures import axes
from jaxmot._structures.axes import Shape
from jaxmot._structures.elimination import eliminate, is_forest

STRUCTURES = ("auto", "dense", "factored", "quadrature")
FACTORED = Graph | Pairwise | Grid

MOST_VISITS = 2**10  # tuples that one pass over three tables may visit, for each of max_entries

# In entries. Beyond these, edges that need not be stored are not.
STORED_UP_TO, STORED_GRID_UP_TO = 2**27, 2**20


def check_method_fits(method: str, structure: str) -> str:
    """The structure to use, given that the paper's methods keep their plan as a tensor."""
    if structure == "quadrature":
        raise ValueError(
            "structure='quadrature' gives no certificate, so it is for solve_entropic alone. "
            "jaxmot.solve_exact and jaxmot.barycenter prove the optimum for the same costs."
        )
    if method not in ("pdaam", "sinkhorn") or structure not in STRUCTURES:
        return structure
    if structure == "factored":
        raise ValueError(
            f"method={method!r} needs the dense tensor. Use method='annealed', which runs on any "
            "structure."
        )
    return "dense"


class Choice(NamedTuple):
    structure: str
    dense_up_to: int
    max_entries: int

    def layout(self, cost: Any) -> str:
        if is_left_unstored(cost, self.structure, self.max_entries):
            return "tree"
        return choose_layout(cost, *self)

    def grid(self, cost: Any, marginals: Any, gamma: Any, resolution: Any, offered: bool) -> Shape:
        """The resolution of a quadrature, or () for another layout.

        Unless it is asked for, it must be `offered`, and be the only way or surely the faster.
        """
        if resolution is not None and self.structure not in ("auto", "quadrature"):
            raise ValueError(f"resolution is for structure='quadrature', not {self.structure!r}")
        if asked := self.structure == "quadrature" or resolution is not None:
            star.check_quadrature_fits(cost)
        elif self.structure != "auto" or not offered or not star.is_squared_distance(cost):
            return ()
        optional = not asked and self._fits(cost)
        if optional and math.prod(cost.shape) <= star.FEWEST_TUPLES:
            return ()
        grid, sure = star.choose_resolution(cost, marginals, gamma, resolution)
        if optional and not (sure and star.is_faster(cost.shape, grid, self.max_entries)):
            return ()
        star.check_grid(cost.shape, grid, self.max_entries)
        return grid

    def _fits(self, cost: Any) -> bool:
        try:
            return bool(self.layout(cost))
        except TooLargeError:
            return False


def is_left_unstored(cost: Any, structure: str, max_entries: int) -> bool:
    """Whether the cost runs as a tree whose edges are evaluated as they are needed."""
    edges = edges_of(cost)
    lazy = [own for own in edges.values() if isinstance(own, Cost)]
    if not lazy or structure == "dense" or not is_forest(tuple(edges), cost.shape):
        return False
    entries = lambda costs: sum(math.prod(own.shape) for own in costs)
    grids = [own for own in lazy if isinstance(own, Grid)]
    large = entries(lazy) > STORED_UP_TO or any(entries([g]) > STORED_GRID_UP_TO for g in grids)
    if structure == "auto" and not large and entries(edges.values()) <= max_entries:
        return False
    visits = (entries(lazy) - entries(grids)) // MOST_VISITS + sum(g.shape[0] for g in grids)
    what = f"One pass over the cost of shape {cost.shape}, in units of {MOST_VISITS} tuples,"
    check_entries(visits, max_entries, what, "Use fewer points")
    return True


def choose_layout(cost: Any, structure: str, dense_up_to: int, max_entries: int) -> str:
    """Up to `dense_up_to` entries the tensor is the faster form."""
    shape, entries, factored = cost.shape, math.prod(cost.shape), isinstance(cost, FACTORED)
    if structure == "factored" and not factored:
        raise ValueError(
            "structure='factored' needs a cost that is a sum over pairs: costs.pairwise, "
            "barycentric, coulomb or graph. This one can run with structure='dense'."
        )
    if structure == "dense" or not factored or len(shape) == 2:
        check_tensor(shape, max_entries, "The cost tensor", smaller_forms(shape, factored))
        return "dense"

    sizes = {}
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
        elif elimination.width == 2:
            alternatives = (
                "Only a tree can do without tables. Leave out an edge of each cycle, as "
                "costs.chain does by default, use fewer points"
            )
    elif len(shape) > 3:
        alternatives = (
            "Chains, trees, cycles and other costs.graph costs of small treewidth run at any m, "
            "and jaxmot.barycenter and jaxmot.solve_exact take any number of clouds under squared "
            "distances in up to three dimensions, as does jaxmot.solve_entropic. Use those, "
            "or fewer points"
        )
    if structure == "auto" and entries <= min(dense_up_to, max_entries):
        return "dense"
    sizes["triangle"] = axes.table_entries(shape, axes.thirds(shape))
    check_entries(min(sizes.values()), max_entries, what, alternatives)
    if entries > max_entries * MOST_VISITS:
        check_entries(sizes.get("junction", entries), max_entries, what, alternatives)
    return "triangle"


def fits_three_tables(shape: Shape, max_entries: int) -> bool:
    if len(shape) < 3 or math.prod(shape) > max_entries * MOST_VISITS:
        return False
    return axes.table_entries(shape, axes.thirds(shape)) <= max_entries


def stored_entries(cost: Any, layout: str) -> int:
    if layout == "junction":
        return eliminate(tuple(cost.edges), cost.shape).entries
    if layout == "triangle":
        return axes.table_entries(cost.shape, axes.thirds(cost.shape))
    return math.prod(cost.shape)


def check_newton_fits(method: str, layout: str, shape: Shape, max_entries: int) -> None:
    """Where the cost is not stored, its own size says nothing of the Hessian's."""
    if method == "newton" and layout in ("tree", "quadrature"):
        alternatives = "Use method='annealed', which runs on any structure"
        check_entries(sum(shape) ** 2, max_entries, "Newton's linear system", alternatives)
