"""A user's processor file, in a form that reaches workers that share no disk."""

import argparse
import copy
import hashlib
import importlib.util
import inspect
import json
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import awkward as ak
import cloudpickle
from coffea.nanoevents import BaseSchema
from coffea.processor import ProcessorABC

from conrad_coffea.columnar.siblings import activate, find_siblings, is_sibling, run_source
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.schema import CheckedNanoAODSchema, TreeSchema

__all__ = ["Loaded", "UserProcessor", "check_schema", "describe", "load_processor", "schema_for"]

DEFAULTS = ("tail_variable", "tail_cut", "features")
LOADING = threading.RLock()


@dataclass(frozen=True)
class Loaded:
    """A user's processor in this process."""

    instance: ProcessorABC
    fresh_copy: Callable[[], ProcessorABC]


class UserProcessor(ProcessorABC):
    """Carries the text of the file and of its modules, and runs it once in each process that it reaches."""

    def __init__(self, path: str, source: str, siblings: Mapping[str, str] | None = None) -> None:
        self.path = path
        self.source = source
        self.siblings = dict(siblings or {})
        all_text = source + json.dumps(siblings) if siblings else source
        self.digest = hashlib.sha256(all_text.encode()).hexdigest()

    def _loaded(self) -> Loaded:
        with LOADING:
            if activate(Path(self.path).parent, self.siblings):
                load.cache_clear()
            return load(self.path, self.source)

    @property
    def instance(self) -> ProcessorABC:
        """As the file made it. It never sees an event."""
        return self._loaded().instance

    @property
    def schema(self) -> type[BaseSchema] | None:
        """The processor's own `schema` attribute. None leaves the choice to the file's format."""
        return getattr(self.instance, "schema", None)

    @property
    def defaults(self) -> dict[str, Any]:
        """The config keys that the processor sets as attributes."""
        return {key: getattr(self.instance, key) for key in DEFAULTS if hasattr(self.instance, key)}

    @property
    def arguments(self) -> list[Any]:
        """What it was built with from outside its text, which may name files that it reads."""
        return []

    def process(self, events: ak.Array) -> Any:
        """With a fresh copy, as under coffea's Runner: a processor may keep its output on `self`."""
        with LOADING:
            fresh = self._loaded().fresh_copy()
        try:
            return fresh.process(events)
        except SystemExit as error:
            raise InputError(f"{describe(self.path, error)}. A processor must return, not exit.") from error

    def postprocess(self, accumulator: Any) -> Any:
        return self.instance.postprocess(accumulator)


def load_processor(path: str | Path) -> UserProcessor:
    """Read and run a file that holds one processor class, or a `processor_instance`."""
    path = Path(path).expanduser().absolute()
    try:
        source = importlib.util.decode_source(path.read_bytes())
        siblings = find_siblings(path.parent, source)
    except OSError as error:
        raise InputError(
            f"{error.filename or path} cannot be read: {error.strerror}. Check the path of the processor."
        ) from error
    except (SyntaxError, UnicodeError) as error:
        raise InputError(f"{path.name}, or a module beside it, is not Python source text. Save it as UTF-8.") from error
    processor = UserProcessor(str(path), source, siblings)
    check_schema(processor)
    return processor


def check_schema(processor: UserProcessor) -> None:
    schema: object = processor.schema
    if schema is not None and not (isinstance(schema, type) and issubclass(schema, BaseSchema)):
        name = Path(processor.path).name
        raise InputError(f"{name}: schema must be a NanoEvents schema class, such as TreeSchema, not {schema!r}.")


def schema_for(processor: ProcessorABC, format: str | None, numbered: bool = True) -> type[BaseSchema]:
    """The processor's own schema, or else coffea's for NanoAOD and `TreeSchema` for any other tree.

    coffea's needs the events `numbered` by `run`, `luminosityBlock` and `event`.
    """
    usual = CheckedNanoAODSchema if format == "NanoAOD" and numbered else TreeSchema
    return getattr(processor, "schema", None) or usual


@lru_cache(maxsize=8)
def load(path: str, source: str) -> Loaded:
    """Its copies are pickles, as under the Runner. Failing that they are deep copies, or else the file is run again."""
    instance = instantiate(path, source)
    with suppress(Exception):
        unpickle = partial(cloudpickle.loads, cloudpickle.dumps(instance))
        unpickle()
        return Loaded(instance, fresh_copy=unpickle)
    with suppress(Exception):
        copy.deepcopy(instance)
        return Loaded(instance, fresh_copy=partial(copy.deepcopy, instance))
    return Loaded(instance, fresh_copy=partial(instantiate, path, source))


def instantiate(path: str, source: str) -> ProcessorABC:
    name = Path(path).name
    module = execute(path, source)
    if hasattr(module, "processor_instance"):
        if not isinstance(module.processor_instance, ProcessorABC):
            raise InputError(f"{name}: processor_instance must be an instance of a coffea ProcessorABC subclass.")
        return module.processor_instance
    processor_class = _only_processor_class(module, name)
    try:
        with arguments_refused(path):
            return processor_class()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{describe(path, error)}. {processor_class.__name__} is built without arguments; "
            f"to give it some, add the line processor_instance = {processor_class.__name__}(...)."
        ) from error


def _only_processor_class(module: ModuleType, file_name: str) -> type[ProcessorABC]:
    classes = {
        value
        for value in vars(module).values()
        if isinstance(value, type)
        and issubclass(value, ProcessorABC)
        and value.__module__ == module.__name__
        and getattr(value, "__abstractmethods__", set()) <= {"postprocess"}
    }
    if not classes:
        raise InputError(
            f"{file_name} defines no processor. "
            "It needs a subclass of coffea.processor.ProcessorABC with a process method."
        )
    if len(classes) > 1:
        names = sorted(value.__name__ for value in classes)
        raise InputError(
            f"{file_name} defines several processors: {', '.join(names)}. "
            f"Choose one with a last line such as processor_instance = {names[0]}()."
        )
    (processor_class,) = classes
    return _with_postprocess(processor_class) if inspect.isabstract(processor_class) else processor_class


def _with_postprocess(processor_class: type[ProcessorABC]) -> type[ProcessorABC]:
    """Older versions of coffea demand that method, of which the search has no need."""
    members = {"postprocess": lambda self, accumulator: accumulator, "__module__": processor_class.__module__}
    return type(processor_class.__name__, (processor_class,), members)


@contextmanager
def arguments_refused(path: str) -> Iterator[None]:
    """A script's argparse would judge this command's arguments, print a usage that seems to be ours, and exit."""

    def refuse(parser: argparse.ArgumentParser, message: str) -> NoReturn:
        raise SystemExit(message)

    usual = argparse.ArgumentParser.error
    argparse.ArgumentParser.error = refuse  # type: ignore[assignment, method-assign]
    try:
        yield
    except SystemExit as error:
        raise InputError(
            f"{describe(path, error)}. The file is imported, so it must neither read the command line nor exit: move "
            'that code under if __name__ == "__main__", and pass settings in the datasets\' metadata.'
        ) from error
    finally:
        argparse.ArgumentParser.error = usual  # type: ignore[method-assign]


def execute(path: str, source: str) -> ModuleType:
    module = ModuleType("conrad_user_processor")
    # Dataclasses look their module up while it runs. Afterwards it is withdrawn, so that its classes pickle by value.
    sys.modules[module.__name__] = module
    with arguments_refused(path):
        try:
            run_source(module, path, source)
        except SyntaxError as error:
            name = Path(error.filename or path).name
            raise InputError(f"{name}, line {error.lineno}: syntax error: {error.msg}.") from error
        except ImportError as error:
            raise InputError(
                f"{describe(path, error)}. Install that module, or put it beside {Path(path).name} and name it in a "
                "plain import statement, which sends it to the workers."
            ) from error
        except Exception as error:
            raise InputError(describe(path, error)) from error
        finally:
            del sys.modules[module.__name__]
    return module


def describe(path: str, error: BaseException) -> str:
    """The error, with the last line on its way in the processor's file, and in a module of the user's beyond that."""
    in_processor = None
    in_sibling = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        # Code that has been pickled forgets its file's name, but its globals do not.
        file = str(frame.f_globals.get("__file__"))
        place = f"{Path(file).name}, line {line}"
        if file == path:
            in_processor = place
            in_sibling = None
        elif in_processor and is_sibling(file):
            in_sibling = place
    parts = [in_processor or Path(path).name, in_sibling, type(error).__name__]
    return f"{': '.join(filter(None, parts))}: {error}"
