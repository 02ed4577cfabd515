"""Libraries that only some tasks need, and that a process may lack."""

from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec

from conrad_coffea.core.errors import InputError

__all__ = ["Lacking", "importable", "installed", "require"]


@dataclass(frozen=True)
class Lacking:
    """A worker's answer to a task whose modules it cannot import."""

    worker: str


def installed(modules: tuple[str, ...]) -> bool:
    """Quick, as it imports nothing, but blind to a broken installation."""
    try:
        return all(map(find_spec, modules))
    except ImportError:
        return False


def importable(modules: tuple[str, ...]) -> bool:
    try:
        for module in modules:
            import_module(module)
    except (ImportError, OSError):  # A shared library that fails to load raises the second.
        return False
    return True


def require(modules: tuple[str, ...]) -> None:
    if not installed(modules):
        raise InputError(
            f"This step needs {' and '.join(modules)}, and neither this process nor a worker has that. "
            f"Install it here: pip install {' '.join(modules)}"
        )
