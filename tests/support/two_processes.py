"""One of two processes that share a cost tensor. `test_sharding.py` starts both."""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxmot
from tests import families, truth

if __name__ == "__main__":
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    cost, marginals = families.problem((8, 5, 6), np.float32)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), "x"), PartitionSpec("x"))
    shared = jax.make_array_from_callback(cost.shape, sharding, cost.__getitem__)

    solution = jaxmot.solve(shared, marginals)
    assert solution.converged
    assert solution.lower_bound <= truth.optimum(cost, marginals) <= solution.cost
    (mine,) = solution.plan.addressable_shards
    assert mine.data.shape == (4, 5, 6)
    np.testing.assert_allclose(truth.marginal(mine.data, 0), marginals[0][mine.index[0]], atol=1e-6)
    jax.distributed.shutdown()
