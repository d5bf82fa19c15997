"""The library's pytrees, which `jax.export` can serialise.

A class is stored by its bare name, or by the first one that it had. Static fields are stored as
JSON, since reading an export must not run code from it. Fields are stored by position, so a new
one comes last and has a default.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax.export
import numpy as np
from jax.tree_util import GetAttrKey

T = TypeVar("T")

FIRST_NAMES = {
    "CloudToGrid": "Spokes",
    "FallbackPlan": "EitherPlan",
    "ThreeTables": "Triangle",
    "ThreeTablesKernel": "TriangleKernel",
    "WorkingSetKernel": "EitherKernel",
}

NAMED: dict[str, Any] = {}


def static(**options: Any) -> Any:
    """Mark a pytree's field as part of its structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can trace through, and export."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    statics, children = _field_names(cls, True), _field_names(cls, False)
    keys, values = list(map(GetAttrKey, children)), lambda x, names: [getattr(x, n) for n in names]
    flatten = lambda x: (values(x, children), tuple(values(x, statics)))
    with_keys = lambda x: (list(zip(keys, values(x, children), strict=True)), flatten(x)[1])
    rebuilt = functools.partial(_rebuilt, cls, statics, children)
    # In recent JAX, `register_dataclass` makes two classes with like fields compare equal. Then
    # `jit` now and then runs one's program for the other.
    jax.tree_util.register_pytree_with_keys(cls, with_keys, rebuilt, flatten)
    return exportable(cls)


def _field_names(cls: type, are_static: bool) -> list[str]:
    return [f.name for f in dataclasses.fields(cls) if ("static" in f.metadata) == are_static]


def _rebuilt(
    cls: Callable[..., T],
    static_names: list[str],
    names: list[str],
    statics: Iterable[object],
    children: Iterable[object],
) -> T:
    """An export from an earlier release may hold fewer fields."""
    fields = *zip(static_names, statics, strict=False), *zip(names, children, strict=False)
    return cls(**dict(fields))


def _name(thing: Any) -> str:
    return FIRST_NAMES.get(name := getattr(thing, "__name__", ""), name)


def named(thing: T) -> T:
    """Allow this class or function in a static field."""
    if NAMED.setdefault(_name(thing), thing) is not thing:
        raise TypeError(f"{thing} has the name of another exportable class or function")
    return thing


def exportable(cls: type[T]) -> type[T]:
    """Register a named tuple, or a dataclass that is a pytree."""
    name = f"jaxmot.{_name(named(cls))}"
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda fields: json.dumps(_encoded(fields)).encode(),
            deserialize_auxdata=lambda data: _decoded(json.loads(bytes(data))),
        )
    return cls


def _encoded(value: Any) -> Any:
    if isinstance(value, tuple):
        fields = list(map(_encoded, value))
        return fields if type(value) is tuple else {**_encoded(type(value)), "fields": fields}
    if not callable(value):
        return value.item() if isinstance(value, np.generic) else value
    if NAMED.get(name := _name(value)) is not value:
        raise TypeError(
            f"An export cannot store the function {value!r}. Pass the points to the exported "
            "function, and build the cost inside it."
        )
    return {"name": name}


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    thing = NAMED[value["name"]]
    return thing(*_decoded(value["fields"])) if "fields" in value else thing
