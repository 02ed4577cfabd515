"""Linear algebra on one thread, as the number of threads would change how sums are rounded."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

__all__ = ["one_thread"]

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def one_thread(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    @wraps(function)
    def limited(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with threadpool_limits(1, "blas"):
            return function(*arguments, **options)

    return limited
