"""Functions of one chunk of events as steps of a dask-awkward task graph.

To learn which branches to read, dask-awkward first calls each step on tracers, which have a type but no values. Our
functions then run on no events, and whatever they take through `concrete` is marked as needed. So the branches that a
function reads may depend on the file's layout and the config, but never on the values.
"""

import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar, cast

import awkward as ak

__all__ = ["chunkwise", "concrete", "is_lazy", "is_tracer"]

P = ParamSpec("P")
R = TypeVar("R")


def is_lazy(value: object) -> bool:
    # Whoever has such an array has imported the optional package.
    return "dask_awkward" in sys.modules and isinstance(value, sys.modules["dask_awkward"].Array)


def is_tracer(value: object) -> bool:
    return isinstance(value, ak.Array) and ak.backend(value) == "typetracer"


def concrete(array: ak.Array) -> ak.Array:
    """The array itself, or for a tracer an empty one of its type."""
    return ak.typetracer.length_zero_if_typetracer(array) if is_tracer(array) else array


def chunkwise(function: Callable[P, R]) -> Callable[P, R]:
    """Lets a function that returns one array take dask-awkward arrays, and then return one."""

    @wraps(function)
    def either(*args: P.args, **kwargs: P.kwargs) -> R:
        if not any(map(is_lazy, (*args, *kwargs.values()))):
            return function(*args, **kwargs)
        import dask_awkward

        step = partial(on_partition, either)
        return cast(R, dask_awkward.map_partitions(step, *args, label=function.__name__, **kwargs))

    return either


def on_partition(function: Callable[..., Any], *args: Any, **kwargs: Any) -> ak.Array:
    result = ak.Array(function(*args, **kwargs))
    tracing = any(map(is_tracer, (*args, *kwargs.values())))
    return ak.Array(result.layout.to_typetracer(forget_length=True)) if tracing else result
