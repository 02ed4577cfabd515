"""A user's processor file, in a form that reaches workers that share no disk."""

import hashlib
import importlib.util
import inspect
import linecache
import sys
import threading
import traceback
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import awkward as ak
from coffea.nanoevents import BaseSchema, NanoAODSchema
from coffea.processor import ProcessorABC

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.schema import TreeSchema

__all__ = ["UserProcessor", "load_processor", "schema_for"]

DEFAULTS = ("tail_variable", "tail_cut", "features")
LOADING = threading.Lock()


class QuietNanoAODSchema(NanoAODSchema):
    """Skimmed files lack most cross-references, and coffea would warn of each one."""

    warn_missing_crossrefs = False


class UserProcessor(ProcessorABC):
    """Carries the file's text, and runs it once in each process that it reaches."""

    def __init__(self, path: str, source: str) -> None:
        self.path = path
        self.source = source
        self.digest = hashlib.sha256(source.encode()).hexdigest()

    @property
    def instance(self) -> ProcessorABC:
        with LOADING:
            return instantiate(self.path, self.source)

    @property
    def schema(self) -> type[BaseSchema] | None:
        """The processor's own `schema` attribute. None leaves the choice to the file's format."""
        return getattr(self.instance, "schema", None)

    @property
    def defaults(self) -> dict[str, Any]:
        """The config keys that the processor sets as attributes."""
        return {key: getattr(self.instance, key) for key in DEFAULTS if hasattr(self.instance, key)}

    def process(self, events: ak.Array) -> Any:
        return self.instance.process(events)

    def postprocess(self, accumulator: Any) -> Any:
        return self.instance.postprocess(accumulator)


def load_processor(path: str | Path) -> UserProcessor:
    """Read and run a file that holds one processor class, or a `processor_instance`."""
    path = Path(path).expanduser().absolute()
    try:
        source = importlib.util.decode_source(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path of the processor.") from error
    except (SyntaxError, UnicodeError) as error:
        raise InputError(f"{path.name} is not Python source text. Save it as UTF-8.") from error
    processor = UserProcessor(str(path), source)
    schema: object = processor.schema
    if schema is not None and not (isinstance(schema, type) and issubclass(schema, BaseSchema)):
        raise InputError(f"{path.name}: schema must be a NanoEvents schema class, such as TreeSchema, not {schema!r}.")
    return processor


def schema_for(processor: ProcessorABC, format: str | None) -> type[BaseSchema]:
    """The processor's own schema, or else coffea's for NanoAOD and `TreeSchema` for any other tree."""
    return getattr(processor, "schema", None) or (QuietNanoAODSchema if format == "NanoAOD" else TreeSchema)


@cache
def instantiate(path: str, source: str) -> ProcessorABC:
    name = Path(path).name
    module = execute(path, source)
    if hasattr(module, "processor_instance"):
        if not isinstance(module.processor_instance, ProcessorABC):
            raise InputError(f"{name}: processor_instance must be an instance of a coffea ProcessorABC subclass.")
        return module.processor_instance
    classes = {
        value
        for value in vars(module).values()
        if isinstance(value, type)
        and issubclass(value, ProcessorABC)
        and value.__module__ == module.__name__
        and not inspect.isabstract(value)
    }
    if not classes:
        raise InputError(
            f"{name} defines no processor. It needs a subclass of coffea.processor.ProcessorABC with a process method."
        )
    if len(classes) > 1:
        names = sorted(value.__name__ for value in classes)
        raise InputError(
            f"{name} defines several processors: {', '.join(names)}. "
            f"Choose one with a last line such as processor_instance = {names[0]}()."
        )
    (chosen,) = classes
    try:
        return chosen()
    except Exception as error:
        raise InputError(
            f"{describe(path, error)}. {chosen.__name__} is built without arguments; "
            f"to give it some, add the line processor_instance = {chosen.__name__}(...)."
        ) from error


def execute(path: str, source: str) -> ModuleType:
    module = ModuleType("conrad_user_processor")
    module.__file__ = path
    # Tracebacks then show the lines on workers that do not have the file.
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    # Dataclasses look their module up while it runs. Afterwards it is withdrawn, so that its classes pickle by value.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), vars(module))
    except SyntaxError as error:
        raise InputError(f"{Path(path).name}, line {error.lineno}: syntax error: {error.msg}.") from error
    except ImportError as error:
        raise InputError(
            f"{describe(path, error)}. Only this one file is sent to the workers: install what it imports."
        ) from error
    except Exception as error:
        raise InputError(describe(path, error)) from error
    finally:
        del sys.modules[module.__name__]
    return module


def describe(path: str, error: Exception) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
    place = f", line {lines[-1]}" if lines else ""
    return f"{Path(path).name}{place}: {type(error).__name__}: {error}"
