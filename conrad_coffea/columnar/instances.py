"""A processor that is given as an object, with whatever arguments it was built."""

import copy
import hashlib
import inspect
import io
import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeAlias

import cloudpickle
from coffea.processor import ProcessorABC

from conrad_coffea.columnar.userfile import Loaded, UserProcessor, check_schema, load_processor
from conrad_coffea.core.errors import InputError

__all__ = ["InstanceProcessor", "ProcessorSource", "user_processor"]

ProcessorSource: TypeAlias = str | Path | ProcessorABC | None
BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"}
"""What Python keeps in a class, without any effect on what the class does."""


@cache
def _library_folders() -> list[Path]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return [Path(folder).resolve() for folder in (*folders, str(Path(__file__).parents[1]))]


def _is_users(module_name: str | None) -> bool:
    """Whether this is a notebook, a script or a module that is not installed, and so unknown to the workers."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    if file is None or "site-packages" in Path(file).parts:
        return False
    return not any(map(Path(file).resolve().is_relative_to, _library_folders()))


def _names_used(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_used(constant)


class _ContentPickler(cloudpickle.Pickler):
    """Pickles the user's classes and functions as what they do, in a form that is the same in every process.

    A plain pickle has only their names, and cloudpickle's has a random tag for each class.
    """

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.modules: set[str] = set()
        """Those of the user's that were met."""
        self._described: dict[int, object] = {}

    def persistent_id(self, value: object) -> object:
        if isinstance(value, set | frozenset):
            # The order of a set changes from process to process.
            return sorted(value, key=repr)
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        if isinstance(value, ModuleType) and _is_users(value.__name__):
            self.modules.add(value.__name__)
            return self._once(value, value.__name__, _module_content)
        if isinstance(value, type | FunctionType) and _is_users(value.__module__):
            self.modules.add(value.__module__)
            content = _class_content if isinstance(value, type) else _function_content
            return self._once(value, value.__qualname__, content)
        return None

    def _once(self, value: Any, name: str, content: Callable[[Any], object]) -> object:
        """Methods refer back to their class, so what is met again goes by its name."""
        if id(value) in self._described:
            return name
        self._described[id(value)] = value
        return name, content(value)


def _module_content(module: ModuleType) -> object:
    return {name: value for name, value in vars(module).items() if not name.startswith("__")}


def _class_content(kind: type) -> object:
    return kind.__bases__, {name: value for name, value in vars(kind).items() if name not in BOOKKEEPING}


def _function_content(function: FunctionType) -> object:
    namespace = function.__globals__
    used_globals = {name: namespace[name] for name in _names_used(function.__code__) if name in namespace}
    return function.__code__, function.__defaults__, function.__kwdefaults__, function.__closure__, used_globals


def _pickled_with(module_names: set[str], instance: ProcessorABC) -> bytes:
    """With the code of these modules inside, for workers that cannot import them."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in module_names - registered if name in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(instance))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _file_and_source(kind: type) -> tuple[str, str]:
    """Of the module that defines the class. A notebook has neither, and the class's name stands for the file."""
    with suppress(OSError, TypeError, KeyError):
        module = sys.modules[kind.__module__]
        return inspect.getfile(module), inspect.getsource(module)
    return kind.__name__, ""


class InstanceProcessor(UserProcessor):
    """Carries a pickle of the object. Its digest covers its attributes and the user's code that it refers to."""

    def __init__(self, instance: ProcessorABC) -> None:
        name = type(instance).__name__
        super().__init__(*_file_and_source(type(instance)))
        content = io.BytesIO()
        pickler = _ContentPickler(content)
        try:
            pickler.dump(instance)
            self._pickled = _pickled_with(pickler.modules, instance)
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name} cannot be sent to the workers: {error}. Open files and connections inside its process "
                "method, or give the path of a file that builds it as processor_instance."
            ) from error
        self.digest = hashlib.sha256(content.getvalue()).hexdigest()
        self._original: ProcessorABC | None = instance
        check_schema(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_original": None}

    def _loaded(self) -> Loaded:
        if self._original is not None:
            # Unpickling here would replace the methods of the user's class by copies with frozen global variables.
            return Loaded(self._original, fresh_copy=partial(copy.deepcopy, self._original))
        unpickle = partial(pickle.loads, self._pickled)
        return Loaded(unpickle(), fresh_copy=unpickle)

    @property
    def arguments(self) -> list[Any]:
        return list(getattr(self.instance, "__dict__", {}).values())


def user_processor(source: ProcessorSource) -> UserProcessor | None:
    """From the path of its file, or from the object itself."""
    if isinstance(source, ProcessorABC):
        return InstanceProcessor(source)
    if source is None or isinstance(source, str | os.PathLike):
        return load_processor(Path(source)) if source else None
    if isinstance(source, type) and issubclass(source, ProcessorABC):
        raise InputError(f"The processor is the class {source.__name__}. Give an instance: {source.__name__}(...).")
    raise InputError(
        f"The processor is a {type(source).__name__}. Give an instance of a subclass of coffea's ProcessorABC, "
        "or the path of a file that defines one."
    )
