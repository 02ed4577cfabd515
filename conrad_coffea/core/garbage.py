"""How often the command and its workers look for reference cycles."""

import gc

__all__ = ["collect_rarely"]


def collect_rarely() -> None:
    """At Python's own pace, a third of the time of imports and of compiling goes into collections that free nothing."""
    gc.set_threshold(30_000, 5, 50)
