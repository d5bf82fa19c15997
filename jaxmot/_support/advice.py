"""Errors and warnings that fit the function that the user called, whatever code finds the fault."""

import contextvars
import functools
import importlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

_parameters = contextvars.ContextVar[Collection[str] | None]("parameters", default=None)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a public function. Where one calls another, the advice is for the outer one."""
    own = inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        token = _parameters.set(_parameters.get() or own)
        try:
            return function(*arguments, **keywords)
        finally:
            _parameters.reset(token)

    return call


def takes(name: str) -> bool:
    """Whether the function that was called has this argument. Outside a call, any may be named."""
    return (names := _parameters.get()) is None or name in names


def taken(*names: str) -> str:
    """Those of these arguments that may be named, as alternatives."""
    return " or ".join(filter(takes, names))


def optional_module(name: str, if_missing: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(if_missing) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Point at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
