"""An infeasible problem names the point that has no allowed tuple."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxmot
from jaxmot import costs

TABLE = np.random.default_rng(0).random((4, 4))
TABLE[:, 2] = np.inf
NAMED = "point 2 of marginal 1 has weight, but is in no allowed tuple"
COSTS = {
    "table": TABLE,
    "tensor": TABLE[:, :, None] + np.arange(4),
    "list": scipy.sparse.coo_array(np.where(np.inf > TABLE, TABLE, 0)),
    "chain": costs.graph({(0, 1): TABLE, (1, 2): np.eye(4)}),
}


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("solve", [jaxmot.solve_exact, jaxmot.match])
def test_on_the_host(solve, name):
    with pytest.raises(ValueError, match=NAMED):
        solve(COSTS[name])


@pytest.mark.parametrize("solve", [jaxmot.solve_entropic, jaxmot.solve])
def test_directly_and_in_a_batch(solve):
    with pytest.warns(jaxmot.ConvergenceWarning, match=NAMED):
        solve(TABLE)
    weights = np.stack([np.float32([[1, 1, 1, 0], [1, 1, 0, 1]]), np.ones((2, 4))])
    batch = jax.jit(jax.vmap(lambda own: solve(TABLE, own).status))(weights)
    assert batch.code.tolist() == [jaxmot.Status.CONVERGED, jaxmot.Status.INFEASIBLE]
    assert NAMED in batch[1].message and NAMED not in batch[0].message


def test_a_point_whose_only_partner_has_no_weight():
    with pytest.raises(ValueError, match="point 0 of marginal 0"):
        jaxmot.solve_exact([[0, np.inf], [0, 0]], [[1, 1], [0, 2]])


def test_no_point_is_blamed_where_each_has_a_tuple():
    with pytest.raises(ValueError, match="Infeasible") as refusal:
        jaxmot.solve_exact([[0, np.inf], [0, 0]], [[3, 1], [1, 3]])
    assert "point" not in str(refusal.value)
