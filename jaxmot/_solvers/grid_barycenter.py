"""`grid_barycenter`: the entropic barycenter of images or volumes, on their own grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._input.clouds import read_shares
from jaxmot._input.cost_types import Graph, Grid, shares_of
from jaxmot._input.status import Status
from jaxmot._input.values import check_entries_are
from jaxmot._solvers.solve_entropic import TOLERANCE, solve_entropic
from jaxmot._support.arrays import AnyArray, as_array, at_hand, working_dtype
from jaxmot._support.control import pytree

BLUR = 0.02  # of the side: the default kernel's standard deviation, unless a pixel is wider


@pytree
class GridBarycenter:
    """A barycenter on a grid. It is a pytree, and its fields have shape () unless noted.

    Attributes:
        masses: of one image's shape. They sum to 1.
        value: Σ λ_k ⟨C, X_k⟩ + γ⟨X, ln X⟩, where X joins the barycenter to all the images.
        gamma, iterations, converged, status: as in an `EntropicSolution`.

    >>> jaxmot.grid_barycenter(np.ones((2, 3, 4))).masses.shape
    (3, 4)
    """

    masses: Array
    value: Array
    gamma: Array
    iterations: Array
    converged: Array
    status: Status


def grid_barycenter(
    images: Any,
    weights: Any = None,
    gamma: Any = None,
    *,
    tolerance: Any = TOLERANCE,
    max_iterations: Any = None,
) -> GridBarycenter:
    """The entropic Wasserstein barycenter of images. It works under `jit`, `vmap` and `grad`.

    Args:
        images: shape (m, h, w) or (m, d, h, w), on a grid over the unit cube. Each is scaled to
            mass 1, and may hold zeros.
        weights: λ, of shape (m,). It is scaled to sum to 1, and is uniform by default.
        gamma: image k is joined to the barycenter by the kernel exp(−λ_k‖x − y‖² / γ), so POT's
            `reg` is m γ. By default the kernel's deviation is 2% of the side, or one pixel.
        tolerance, max_iterations: as for `solve_entropic`.

    Returns:
        A `GridBarycenter`, differentiable in the images, the weights and γ.

    >>> left, right = np.eye(9)[[0, 8], None]
    >>> int(jaxmot.grid_barycenter([left, right], weights=[1, 3]).masses.argmax())
    6
    """
    images = _read_images(images)
    (m, *shape), dtype = images.shape, working_dtype(images)
    if gamma is None:
        gamma = 2 * max(BLUR, 1 / max(*shape, 2)) ** 2 / m
    weights = read_shares(weights, m, "images")
    on_host = isinstance(weights, np.ndarray)  # where they stay known under `jit`
    shares = weights / weights.sum() if on_host else shares_of(jnp.asarray(weights, dtype))
    axes = tuple(np.linspace(0, 1, n, dtype=dtype) for n in shape)
    star = Graph({(k, m): Grid(axes, shares[k].astype(dtype)) for k in range(m)})

    pixels = images.reshape(m, -1).astype(dtype if images.dtype.itemsize < 4 else images.dtype)
    marginals = [*(pixels / pixels.sum(1, keepdims=True)), None]
    settings = {"gamma": gamma, "tolerance": tolerance, "max_iterations": max_iterations}
    solution = solve_entropic(star, marginals, free=[m], **settings)
    return GridBarycenter(
        masses=solution.marginal(m).reshape(shape),
        value=solution.value,
        gamma=solution.gamma,
        iterations=solution.iterations,
        converged=solution.converged,
        status=solution.status,
    )


def _read_images(value: Any) -> AnyArray:
    images = as_array(value, "images")
    if images.ndim not in (3, 4) or 0 in images.shape:
        raise ValueError(f"images has shape {images.shape}, but needs (m, h, w) or (m, d, h, w)")
    if (known := at_hand(images)) is not None:
        fine = np.isfinite(known) & (known >= 0)
        check_entries_are("images", known, fine, "finite and not negative")
        if len(blank := np.flatnonzero(~known.reshape(len(known), -1).any(1))):
            raise ValueError(f"images[{blank[0]}] is all zero, so it cannot be scaled to mass 1")
    return images
