"""The terms of `costs.graph`, as the user gives them."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxmot._costs.cost import Cost, Nodes
from jaxmot._costs.graph import Graph
from jaxmot._costs.labelled import Labelled
from jaxmot._costs.listed import Listed
from jaxmot._costs.reading import read_cost
from jaxmot._costs.shifted import Shifted
from jaxmot._costs.tensor import as_cost, as_given
from jaxmot._planner.limits import MAX_ENTRIES, check_tensor
from jaxmot._support.arrays import AnyArray, as_costs
from jaxmot._support.labels import Labels, Order, labels_of

KINDS = {1: "a vector", 2: "a matrix"}


def read_graph(edges: Any, order: Order) -> Graph:
    if not isinstance(edges, Mapping) or not edges:
        raise TypeError(f"edges must be a non-empty dict from nodes to a table, got {edges!r}")
    terms: dict[Nodes, Any] = {}
    first_seen: dict[int, tuple[int, str]] = {}
    for key, value in edges.items():
        nodes, term = _read_key(key), _read_term(value, f"edges[{key}]")
        described = f"edges[{key}] has shape {term.shape}"
        if len(term.shape) != len(nodes):
            kind, names = KINDS.get(len(nodes), "a tensor"), ", ".join(f"n_{k}" for k in nodes)
            raise ValueError(f"{described}, but must be {kind} of shape ({names})")
        for node, size in zip(nodes, term.shape, strict=True):
            known, source = first_seen.setdefault(node, (size, described))
            if size != known:
                raise ValueError(f"{described}, but {source}: they disagree at node {node}")
        term = _aligned(term, labels_of(value), nodes, order, f"edges[{key}]")
        if len(nodes) == 2 and nodes[0] > nodes[1]:
            nodes, term = nodes[::-1], as_given(as_cost(term)._transposed())
        terms[nodes] = _sum(terms[nodes], term) if nodes in terms else term
    if missing := sorted(set(range(last := max(first_seen))) - set(first_seen)):
        raise ValueError(f"edges must touch every node up to {last}, but miss {missing}")
    if not last:
        raise ValueError("edges must touch at least two nodes, but have only node 0")
    sizes = {node: size for node, (size, _) in first_seen.items()}
    return Graph(dict(sorted(_without_vectors(terms, sizes).items())))


def _read_key(key: Any) -> Nodes:
    try:
        nodes = tuple(map(operator.index, key))
    except TypeError:
        kinds = "a pair of integers, or any other tuple of them, such as (2,) or (0, 1, 2)"
        raise TypeError(f"each key of edges must be {kinds}, got {key!r}") from None
    if not nodes or len(set(nodes)) < len(nodes) or min(nodes) < 0:
        rule = "name one node ≥ 0, or join two different nodes or more"
        raise ValueError(f"each key of edges must {rule}, got {key!r}")
    return nodes


def _read_term(value: Any, name: str) -> Any:
    value = value.cost if isinstance(value, Labelled) else value
    if scipy.sparse.issparse(value) or isinstance(value, Listed):
        check_tensor(value.shape, MAX_ENTRIES, name, "Use fewer points")
        return read_cost(value, name)._evaluate().entries
    if isinstance(value, Graph) and len(value.shape) == 2:
        return value.edges[0, 1]
    return value if isinstance(value, Cost) else as_costs(value, name)


def _aligned(
    term: Cost | AnyArray, labels: Sequence[Labels], nodes: Nodes, order: Order, name: str
) -> Cost | AnyArray:
    if not isinstance(term, Cost):
        return order.aligned(term, labels, nodes, name)
    for own, node in zip(labels, nodes, strict=False):
        if order.places(own, node, name) is not None:
            raise ValueError(
                f"{name} has the labels of node {node} in another order than an earlier term. "
                "Build both from the same frame, or sort each frame's index first."
            )
    return term


def _sum(*edges: Any) -> AnyArray:
    for edge in edges:
        check_tensor(edge.shape, MAX_ENTRIES, "An edge that is given twice", "Give it once")
    if 0 in edges[0].shape:
        return edges[0]
    first, second = (as_cost(edge)._matrix() for edge in edges)
    return first + second


def _without_vectors(terms: dict[Nodes, Any], sizes: dict[int, int]) -> dict[Nodes, Any]:
    """Each goes to a term on its node. Where there is none, an edge of zeros is added."""
    larger = {nodes: term for nodes, term in terms.items() if len(nodes) > 1}
    carried: dict[Nodes, dict[int, AnyArray]] = {}
    for k in (nodes[0] for nodes in terms if len(nodes) == 1):
        if (host := next((nodes for nodes in larger if k in nodes), None)) is None:
            host = (k - 1, k) if k else (0, 1)
            larger[host] = np.broadcast_to(np.float32(0), [sizes[j] for j in host])
        carried.setdefault(host, {})[host.index(k)] = terms[k,]
    return larger | {nodes: Shifted(as_cost(larger[nodes]), own) for nodes, own in carried.items()}
