"""The benchmarks judge a peer's plan through private functions, which may change under them."""

from benchmarks import peers, problems
from jaxmot import costs


def test_a_peer_is_certified_once_it_has_converged():
    points = problems.gaussians(6, 3)[0]
    cost, epsilon = costs.pairwise(points).dense(), 0.05
    early, late = (peers.mmsinkhorn(points, None, epsilon, count) for count in (1, 5000))
    gap = lambda found: peers.certified_gap(cost, None, found.potentials, epsilon)
    assert 0 <= gap(late) < 3 * epsilon < gap(early)
