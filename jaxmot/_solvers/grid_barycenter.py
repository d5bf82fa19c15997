"""`grid_barycenter`: the entropic barycenter of histograms, images or volumes on one grid."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmot._costs.clouds import read_shares, shares_of
from jaxmot._costs.graph import Graph
from jaxmot._costs.grid import Grid, Images
from jaxmot._problem.arguments import read_number
from jaxmot._problem.checks import check_masses, check_settings
from jaxmot._problem.status import Status
from jaxmot._solvers.solve_entropic import TOLERANCE, solve_entropic
from jaxmot._support import arrays
from jaxmot._support.advice import entry_point
from jaxmot._support.arrays import AnyArray, Shape, as_array, at_hand, concrete, untraced
from jaxmot._support.labels import Order
from jaxmot._support.pytrees import pytree

BLUR = 0.02  # of the side: the default kernel's standard deviation, unless a pixel is wider
CHANNELS = 3, 4  # of a colour image


@pytree
class GridBarycenter:
    """A barycenter on a grid. It is a pytree, and its fields have shape () unless noted.

    Attributes:
        masses: of one image's shape. They sum to 1.
        value: Σ λ_k ⟨C, X_k⟩ + γ⟨X, ln X⟩ + γ (m / 2 − 1) ⟨q, ln q⟩, where X joins the barycenter
            q to all the images.
        gamma: the γ that was used.
        iterations: how many were run.
        converged: whether the marginals' error is within the tolerance.
        status: a `Status`, which says how the solve ended.

    >>> jaxmot.grid_barycenter(np.ones((2, 3, 4))).masses.shape
    (3, 4)
    """

    masses: Array
    value: Array
    gamma: Array
    iterations: Array
    converged: Array
    status: Status


@entry_point
def grid_barycenter(
    images: Any,
    weights: Any = None,
    gamma: Any = None,
    *,
    spacing: Any = None,
    tolerance: Any = TOLERANCE,
    max_iterations: Any = None,
) -> GridBarycenter:
    """The entropic Wasserstein barycenter of images. It works under `jit`, `vmap` and `grad`.

    Args:
        images: shape (m, n), (m, h, w) or (m, d, h, w). Each is scaled to mass 1, and may hold
            zeros. If all images are zero, so is the result. Volumes whose first or last axis could
            hold 3 or 4 colours need a `spacing`.
        weights: λ, of shape (m,). It is scaled to sum to 1, and is uniform by default.
        gamma: image k is joined to the barycenter by the kernel exp(−λ_k‖x − y‖² / γ), so POT's
            `reg` is m γ. By default the kernel's deviation is 2% of the side, or one pixel.
        spacing: a pixel's size: one number, or one for each axis. None is the unit cube.
        tolerance, max_iterations: as for `solve_entropic`.

    Returns:
        A `GridBarycenter`, differentiable in the images, the weights, the spacing and γ.

    >>> left, right = np.eye(9)[[0, 8], None]
    >>> int(jaxmot.grid_barycenter([left, right], weights=[1, 3]).masses.argmax())
    6
    """
    images = _read_images(images)
    (count, *shape), dtype = images.shape, arrays.working_dtype(images)
    if spacing is None:
        _refuse_colours(images.shape)
    steps, weights = _read_spacing(spacing, shape), read_shares(weights, count, "images")
    check_settings(gamma=(gamma := read_number(gamma, "gamma")))
    gamma = 2 * _default_blur(steps, shape) ** 2 / count if gamma is None else gamma
    on_host = isinstance(weights, np.ndarray)  # where they stay known under `jit`
    shares = weights / weights.sum() if on_host else shares_of(jnp.asarray(weights, dtype))
    pixels = images.reshape(count, -1).astype(dtype if images.dtype.itemsize < 4 else images.dtype)
    pixels = pixels * (pixels != 0).astype(pixels.dtype)  # a pixel without mass has no slope
    totals = pixels.sum(1, keepdims=True)
    pixels /= totals + (totals == 0).astype(totals.dtype)

    # The result is unbiased if the centre's entropy counts m / 2 times. A plan's own entropy counts
    # it once, so two images are a plain chain, and one must act as two.
    m, copies = (2, 2) if count == 1 else (count, 1)
    ticks = lambda step, n: step.astype(dtype) * np.arange(n, dtype=dtype)
    axes = tuple(map(ticks, steps, shape))
    edges = {(k, m): Grid(axes, shares[k % count].astype(dtype) / copies) for k in range(m)}
    solution = solve_entropic(
        Graph(edges) if m == 2 else Images(edges),
        [*(pixels[k % count] for k in range(m)), None],
        gamma=gamma / copies,
        tolerance=tolerance,
        max_iterations=max_iterations,
        free=[m],
    )
    return GridBarycenter(
        masses=solution.marginal(m).reshape(shape),
        value=solution.value,
        gamma=copies * solution.gamma,
        iterations=solution.iterations,
        converged=solution.converged,
        status=solution.status,
    )


def _read_images(value: Any) -> AnyArray:
    images = Order().stack(value, "images")
    if len(shape := images.shape) not in (2, 3, 4) or 0 in shape:
        raise ValueError(f"images has shape {shape}, but needs (m, n), (m, h, w) or (m, d, h, w)")
    if (known := at_hand(images)) is not None:
        check_masses("images", known)
        if 0 < len(blank := np.flatnonzero(~known.reshape(len(known), -1).any(1))) < len(known):
            raise ValueError(f"images[{blank[0]}] is all zero, so it cannot be scaled to mass 1")
    return images


def _refuse_colours(shape: Shape) -> None:
    for channels, *sides in [shape[1:], shape[:0:-1]] if len(shape) == 4 else []:
        if channels in CHANNELS and min(sides) > max(CHANNELS):
            raise ValueError(
                f"images has shape {shape}, which may be colour images or volumes. For colour "
                f"images, take a barycenter of each of the {channels} channels, with a loop or "
                "jax.vmap. For volumes, give spacing."
            )


def _read_spacing(spacing: Any, shape: list[int]) -> AnyArray:
    if spacing is None:
        return 1 / np.maximum(np.array(shape) - 1, 1)
    steps = as_array(spacing, "spacing")
    if steps.shape not in [(), (len(shape),)]:
        raise ValueError(
            f"spacing has shape {steps.shape}, but must be one number, or one for each of an "
            f"image's {len(shape)} axes"
        )
    if (known := concrete(steps)) is not None and not ((known > 0) & (known < np.inf)).all():
        raise ValueError(f"spacing must be positive and finite, got {known}")
    return steps[None].repeat(len(shape)) if steps.shape == () else steps


def _default_blur(steps: AnyArray, shape: list[int]) -> AnyArray:
    """The kernel's standard deviation. An axis of one pixel has no say in it."""
    long = np.flatnonzero(np.array(shape) >= min(max(shape), 2))
    counts = np.maximum(np.array(shape)[long], 2).astype(steps.dtype)
    sides = untraced(steps)[long] * (counts - 1)
    return (sides / counts).min().clip(BLUR * sides.max())
