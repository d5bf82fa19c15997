"""Pictures of results. Each function takes `ax=` and returns its axes. Needs matplotlib."""

import itertools
from typing import Any

import jax
import numpy as np

from jaxmot._costs.clouds import read_points
from jaxmot._exact.barycenter import Barycenter
from jaxmot._exact.matching.match import Matching
from jaxmot._exact.vertex import Vertex
from jaxmot._solvers.results import Result, Solution
from jaxmot._support.advice import optional_module
from jaxmot._support.labels import Order

__all__ = ["barycenter", "convergence", "matching", "pair_marginals"]


def convergence(solution: Solution, *, ax: Any = None) -> Any:
    """The cost and the lower bound against iterations, with the certified gap between them.

    Args:
        solution: from `jaxmot.solve(..., history=True)`.
        ax: the axes to draw on. By default a new figure's.

    >>> ax = jaxmot.plot.convergence(jaxmot.solve(1 - np.eye(3), history=True))
    """
    _check_single(solution)
    if (history := getattr(solution, "history", None)) is None:
        raise ValueError("solution has no history: call jaxmot.solve(…, history=True)")
    recorded = np.isfinite(history.iterations)
    steps, upper, lower = (np.asarray(column)[recorded] for column in history)
    ax = _axes(ax)
    ax.plot(steps, upper, ".-", label="cost of a feasible plan")
    ax.plot(steps, lower, ".-", label="lower bound")
    ax.fill_between(steps, lower, upper, color="0.9")
    scale = "log" if steps[-1] > 30 * steps[0] > 0 else "linear"
    ax.set(xscale=scale, xlabel="iterations", ylabel="cost", title=f"final gap {solution.gap:.2g}")
    ax.legend()
    return ax


def pair_marginals(solution: Result, *, nodes: Any = None, ax: Any = None) -> Any:
    """A triangular grid of heat maps, one for each two marginals.

    Args:
        solution: from `jaxmot.solve` or `jaxmot.solve_entropic`.
        nodes: the r marginals to show. By default all of them, or the first six.
        ax: an (r − 1, r − 1) array of axes, or one axes to divide. By default a new figure's.

    Returns:
        The (r − 1, r − 1) array of axes.

    >>> jaxmot.plot.pair_marginals(jaxmot.solve(np.ones((2, 3, 4)))).shape
    (2, 2)
    """
    _check_single(solution)
    nodes = list(range(min(len(solution.shape), 6)) if nodes is None else nodes)
    if (side := len(nodes) - 1) < 1:
        raise ValueError(f"nodes must list at least two marginals, got {nodes}")
    grid = _grid(ax, side)
    for row, column in itertools.product(range(side), repeat=2):
        i, j, panel = nodes[row], nodes[column + 1], grid[row, column]
        if column < row:
            panel.set_axis_off()
            continue
        panel.imshow(solution.pair_marginal(i, j), cmap="Blues", vmin=0, aspect="auto")
        panel.set(xlabel=f"marginal {j}", ylabel=f"marginal {i}", xticks=[], yticks=[])
    return grid


def matching(
    solution: Result | Vertex | Matching, points: Any, *, count: int = 200, ax: Any = None
) -> Any:
    """Clouds in the plane, with the points of each matched tuple joined to their mean.

    The points that a `Matching` or a `Vertex` leaves out are crosses.

    Args:
        solution: from `jaxmot.match`, or any of the three solve functions.
        points: m arrays of shape (n_k, 2).
        count: how many tuples to draw: a vertex's heaviest, or samples from any other plan. A
            matching is drawn whole.
        ax: the axes to draw on. By default a new figure's.

    >>> clouds = np.random.default_rng(0).normal(size=(3, 5, 2))
    >>> ax = jaxmot.plot.matching(jaxmot.solve_exact(costs.pairwise(clouds)), clouds)
    """
    clouds = _planar(points, Order())
    masses: np.ndarray
    if isinstance(solution, Matching):
        tuples, masses = solution.indices, np.ones(len(solution.indices))
    elif isinstance(solution, Vertex):
        heaviest = np.argsort(-solution.masses)[:count]
        tuples, masses = solution.indices[heaviest], solution.masses[heaviest]
    else:
        _check_single(solution)
        drawn = np.asarray(solution.sample(jax.random.key(0), count))
        tuples, masses = np.unique(drawn[drawn[:, 0] >= 0], axis=0, return_counts=True)
    sizes = [len(cloud) for cloud in clouds]
    if tuples.shape[1] != len(sizes) or (tuples >= sizes).any():
        raise ValueError(f"points has clouds of sizes {sizes}, which are not the solution's")

    ax = _axes(ax)
    for row, weight in zip(tuples, masses / masses.max(initial=0), strict=True):
        member = np.array([cloud[i] for cloud, i in zip(clouds, row, strict=True) if i >= 0])
        edge = np.stack([member, np.broadcast_to(member.mean(0), member.shape)], 1)
        ax.plot(*edge.reshape(-1, 2).T, color="0.4", alpha=0.2 + 0.5 * weight, lw=0.7, zorder=1)
    for k, cloud in enumerate(clouds):
        joined = np.ones(len(cloud), bool)
        if isinstance(solution, Matching | Vertex):
            rows = solution.indices
            joined = np.isin(np.arange(len(cloud)), rows[(rows >= 0).sum(1) > 1, k])
        ax.scatter(*cloud[joined].T, s=18, color=f"C{k}", label=f"marginal {k}", zorder=2)
        if not joined.all():
            ax.scatter(*cloud[~joined].T, s=18, color=f"C{k}", marker="x", linewidths=1, zorder=2)
    ax.legend()
    return ax


def barycenter(result: Barycenter, points: Any, marginals: Any = None, *, ax: Any = None) -> Any:
    """A barycenter in black among its inputs. A dot's area is its mass.

    Args:
        result: from `jaxmot.barycenter`.
        points: its m inputs, of shape (n_k, 2).
        marginals: their weights, of shapes (n_k,). None is uniform.
        ax: the axes to draw on. By default a new figure's.

    >>> clouds = np.random.default_rng(0).normal(size=(3, 5, 2))
    >>> ax = jaxmot.plot.barycenter(jaxmot.barycenter(clouds), clouds)
    """
    clouds, ax = _planar(points, order := Order()), _axes(ax)
    area = 30 * min(max(map(len, clouds)), 60)
    marginals = [None] * len(clouds) if marginals is None else order.vectors(marginals, "marginals")
    for cloud, p in zip(clouds, marginals, strict=True):
        p = np.ones(len(cloud)) if p is None else np.asarray(p, float)
        ax.scatter(*cloud.T, s=area * p / p.sum(), alpha=0.5, linewidths=0)
    shares = result.masses / result.masses.sum()
    ax.scatter(*result.points.T, s=area * shares, color="black", linewidths=0, label="barycenter")
    ax.set_aspect("equal")
    ax.legend()
    return ax


def _pyplot() -> Any:
    missing = "jaxmot.plot needs matplotlib: install it, or the 'plot' extra"
    return optional_module("matplotlib.pyplot", missing)


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _grid(ax: Any, side: int) -> np.ndarray:
    if ax is None:
        size = (2.2 * side + 0.5,) * 2
        return _pyplot().subplots(side, side, figsize=size, squeeze=False, layout="constrained")[1]
    if np.size(ax) == side**2:
        return np.reshape(ax, (side, side))
    if np.ndim(ax):
        raise ValueError(f"ax has shape {np.shape(ax)}, but the grid needs {(side, side)}")
    ax.set_axis_off()
    corners, width = np.arange(side) / side, 0.8 / side
    return np.array([[ax.inset_axes((x, y, width, width)) for x in corners] for y in corners[::-1]])


def _planar(points: Any, order: Order) -> list[np.ndarray]:
    clouds = [np.asarray(cloud, float) for cloud in read_points(points, order)]
    for k, cloud in enumerate(clouds):
        if cloud.shape[1:] != (2,):
            raise ValueError(f"points[{k}] has shape {cloud.shape}, but a plot needs (n, 2)")
    return clouds


def _check_single(solution: Result) -> None:
    if solution.converged.ndim:
        raise ValueError(
            f"solution is a batch of shape {solution.converged.shape}: plot one member, "
            "jax.tree.map(lambda x: x[0], solution)"
        )
