"""The entropic solvers of OTT-JAX and POT, in the form that `race` takes.

Each imports its library only when it runs, so that the others can run without it.
"""

import jax.numpy as jnp
import numpy as np

from benchmarks.by_hand import TOLERANCE


def mmsinkhorn(points, weights, gamma, most, inner_iterations):
    from ott.experimental.mmsinkhorn import MMSinkhorn

    solver = MMSinkhorn(threshold=TOLERANCE, inner_iterations=inner_iterations, max_iterations=most)
    out = solver(tuple(points), weights and tuple(weights), epsilon=gamma)
    return {"value": out.ent_reg_cost, "iterations": out.n_iters, "converged": out.converged}


def sinkhorn(points, weights, gamma, batch_size=None, **settings):
    """Between two clouds of uniform weights."""
    from jax.interpreters import batching
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    # OTT-JAX 0.6 batches with a name that JAX has since removed. It is false of any array.
    vars(batching).setdefault("is_vmappable", lambda leaf: False)
    geometry = PointCloud(*points, epsilon=gamma, batch_size=batch_size)
    out = linear.solve(geometry, **_options(**settings))
    value = out.reg_ot_cost - gamma * np.log(len(points[0]) * len(points[1]))  # its entropy is KL
    return {"value": value, "iterations": out.n_iters, "converged": out.converged}


def sinkdiv(x, y, gamma, **settings):
    from ott.tools import sinkhorn_divergence

    options = _options(**settings)
    value, out = sinkhorn_divergence.sinkdiv(x, y, epsilon=gamma, solve_kwargs=options)
    return {"value": value, "iterations": out.n_iters[0], "converged": jnp.array(out.converged)}


def _options(most, momentum=1.0, **settings):
    from ott.solvers.linear.acceleration import Momentum

    return settings | {
        "threshold": TOLERANCE,
        "max_iterations": most,
        "momentum": Momentum(value=momentum),
    }


def solve_batch(points, weights, gammas, most, method, arrays):
    """POT's loop is in Python, on "JAX" arrays or on NumPy's of this dtype."""
    import ot

    x, y, gammas = (z if arrays == "JAX" else np.asarray(z, arrays) for z in (*points, gammas))
    # It bounds the error's 2-norm, which is about its 1-norm over √n.
    options = {"tol": TOLERANCE / x.shape[1] ** 0.5, "max_iter": most, "grad": "detach"}
    with np.errstate(all="ignore"):
        out = ot.solve_batch(
            ot.dist_batch(x, y) / gammas[:, None, None], 1.0, method=method, **options
        )
    count = out.log["n_iter"] + 1
    return {"value": gammas * out.value, "iterations": count, "converged": count < most}
