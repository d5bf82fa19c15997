"""The layer, batches and large clouds as tasks for `race`, each with the peers that can do it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmot
from benchmarks import by_hand, libraries, problems
from benchmarks.race import Peer, Task, with_gradient
from jaxmot import costs

JNP, OTT, POT = "`jnp`", "OTT-JAX", "POT"

MOMENTA = [{"momentum": value} for value in (1.25, 1.5, 1.75)]
IN_LOGS = {"way": "logs"}


def ours(points, weights, gamma, make=costs.pairwise):
    solution = jaxmot.solve_entropic(make(points), weights, gamma=gamma)
    return {name: getattr(solution, name) for name in ("value", "iterations", "converged")}


def _peers(m, in_blocks=False):
    if m > 2:
        ways = [{"way": "pairs"}, {"way": "tensor"}]
        return {
            JNP: Peer(by_hand.solve, [ways], last_resort=IN_LOGS),
            OTT: Peer(libraries.mmsinkhorn, [[{"inner_iterations": 1}]], "ott"),
        }
    ways = [{"way": "pairs", "rows": None}]
    modes = [
        {"lse_mode": mode, "batch_size": None, "inner_iterations": 1} for mode in (False, True)
    ]
    if in_blocks:  # that suit a CPU's cache, or that fill a card
        rows = 128 if jax.default_backend() == "cpu" else 4096
        ways += [{"way": "blocks", "rows": count} for count in (rows // 4, rows)]
        modes += [modes[-1] | {"batch_size": rows}]
    return {
        JNP: Peer(by_hand.solve, [ways], last_resort=IN_LOGS),
        OTT: Peer(libraries.sinkhorn, [modes, MOMENTA], "ott"),
    }


def layer(name, points, weights, gamma):
    arguments = jax.device_put((points, weights, np.float32(gamma)))
    return Task(name, arguments, with_gradient, ours, _peers(len(points)))


def embeddings(m, n, d):
    return layer(f"{m} × {n:,} × {d}", problems.views(m, n, d), None, 0.05 * m**2)


def divergence(n, d):
    rng = np.random.default_rng(0)
    x, y = np.float32(
        [rng.normal(size=(n, d)), rng.normal(d**-0.5, rng.uniform(0.5, 1.5, d), (n, d))]
    )
    arguments = jax.device_put((x, y, np.float32(0.05 * problems.host_tensor([x, y]).std())))
    own = lambda x, y, gamma: {"value": jaxmot.losses.divergence([x, y], gamma=gamma)}
    modes = [{"lse_mode": mode, "inner_iterations": 1} for mode in (False, True)]
    checks = [{"inner_iterations": count} for count in (3, 5, 10)]
    peers = {
        JNP: Peer(by_hand.divergence, [[{"way": "pairs"}]], last_resort=IN_LOGS),
        OTT: Peer(libraries.sinkdiv, [modes, MOMENTA, checks], "ott"),
    }
    return Task(f"2 × {n:,} × {d}", arguments, with_gradient, own, peers)


def batch(count, m, n):
    """Values alone, each at 0.05 of its own costs' deviation."""
    points = list(np.random.default_rng(0).normal(size=(m, count, n, 3)).astype(np.float32))
    deviations = [problems.host_tensor(own).std() for own in zip(*points, strict=True)]
    arguments, peers = jax.device_put((points, None, 0.05 * np.float32(deviations))), _peers(m)
    on_a_cpu = jax.default_backend() == "cpu"
    if on_a_cpu:  # where a member that runs alone stays in cache, and waits for no other
        peers = {name: _or_in_turn(peer) for name, peer in peers.items()}
    if m == 2:
        kinds = ["JAX", "float32", "float64"] if on_a_cpu else ["JAX"]
        kernels = [{"method": "sinkhorn", "arrays": kind} for kind in kinds]
        in_logs = {"method": "log_sinkhorn", "arrays": "JAX"}
        peers[POT] = Peer(libraries.solve_batch, [kernels], "ot", in_logs, is_traceable=False)
    most = 20_000  # the slowest member takes many times the usual count
    return Task(f"{count:,} problems of {m} × {n}", arguments, jax.vmap, ours, peers, most)


def _or_in_turn(peer):
    def solver(*arguments, in_turn=False, **settings):
        own = functools.partial(peer.solver, **settings)
        return (jax.custom_batching.sequential_vmap(own) if in_turn else own)(*arguments)

    first, *later = peer.choices
    return peer._replace(solver=solver, choices=[first, [{"in_turn": True}], *later])


def clouds(m, n, d):
    """A chain, at a tenth of one edge's deviation."""
    points = problems.gaussians(n, m, dimension=d)[0]
    gamma = np.float32(0.1 * problems.host_tensor([x[:1000] for x in points[:2]]).std())
    peers = _peers(2, in_blocks=True)
    if m > 2:
        peers = {name: own._replace(solver=_by_edges(own.solver)) for name, own in peers.items()}
    name = f"{'a chain of ' * (m > 2)}{m} × {n:,} × {d}"
    own = lambda *arguments: ours(*arguments, make=costs.chain)
    return Task(name, jax.device_put((points, None, gamma)), with_gradient, own, peers, most=300)


def _by_edges(solver):
    """A chain of exact marginals is its edges, less the entropy of the nodes that they share."""

    def solve(points, weights, gamma, **settings):
        def edge(ends):
            own = with_gradient(functools.partial(solver, **settings))
            found = own(jax.lax.stop_gradient(ends), None, gamma)
            # Taking each gradient at once keeps only one edge's kernel at a time.
            moved = sum(map(jnp.vdot, found.pop("gradient"), ends))
            return found | {"value": found["value"] + moved - jax.lax.stop_gradient(moved)}

        found = jax.lax.map(edge, [jnp.stack(points[:-1]), jnp.stack(points[1:])])
        shared = gamma * (len(points) - 2) * np.log(len(points[0]))
        return found | {"value": found["value"].sum() + shared}

    return solve
