"""Dataclasses of numbers and arrays as JSON plus NumPy arrays in one zip file. Loading one runs no code."""

import dataclasses
import hashlib
import io
import json
import math
import struct
import zipfile
from collections.abc import Callable
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from pydantic import BaseModel

from conrad_coffea.core.arrays import Array

__all__ = ["DAMAGE", "digest", "dumps", "from_plain", "load_unchecked", "loads", "to_json", "to_plain"]

T = TypeVar("T")

DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError)
"""What `loads` and `from_plain` raise for bytes that are not what they should be."""


def to_plain(value: Any, arrays: list[Array] | None = None) -> Any:
    """`value` in JSON's types. Arrays move to `arrays` and leave their position, or else become lists."""
    if isinstance(value, np.ndarray) and arrays is not None:
        arrays.append(value)
        return len(arrays) - 1
    if isinstance(value, np.ndarray | np.generic):
        return to_plain(value.tolist(), arrays)
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if dataclasses.is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: to_plain(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item, arrays) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    return None if isinstance(value, float) and not math.isfinite(value) and arrays is None else value


def to_json(value: Any) -> str:
    """Strict JSON, in which an undefined number is null."""
    return json.dumps(to_plain(value), indent=2, allow_nan=False) + "\n"


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def from_plain(kind: Any, plain: Any, arrays: Any = None) -> Any:
    """The inverse of `to_plain`. The caller's type decides what is built, never the data."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind == Array:
        return np.array(plain) if arrays is None else arrays[f"arr_{plain}"]
    if origin in (Union, UnionType):
        (only,) = set(arguments) - {NoneType}
        return None if plain is None else from_plain(only, plain, arrays)
    if origin is dict:
        return {from_plain(arguments[0], key): from_plain(arguments[1], item, arrays) for key, item in plain.items()}
    if origin is list or (origin is tuple and arguments[-1] is Ellipsis):
        return origin(from_plain(arguments[0], item, arrays) for item in plain)
    if origin is tuple:
        return tuple(from_plain(part, item, arrays) for part, item in zip(arguments, plain, strict=True))
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return kind.model_validate(plain)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = _hints(kind)
        return kind(**{key: from_plain(hints[key], item, arrays) for key, item in plain.items()})
    if kind is bytes:
        return bytes.fromhex(plain)
    if kind is float and plain is None:
        return math.nan
    return plain if kind is Any or origin is Literal else kind(plain)


def dumps(value: Any) -> bytes:
    arrays: list[Array] = []
    text = json.dumps(to_plain(value, arrays))
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, json=np.frombuffer(text.encode(), np.uint8), allow_pickle=False)
    return buffer.getvalue()


def _unzip(data: bytes) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as members:
            # np.load trusts an array's header, and so may stop before the checksum is compared.
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(members.read(name)), allow_pickle=False)
                for name in members.namelist()
            }
    except Exception as error:
        # Damage surfaces as whatever the decompressor or the parser happens to raise.
        raise ValueError(f"not a whole archive of plain arrays: {error}") from error


def loads(kind: type[T], data: bytes, migrate: Callable[[Any], Any] = lambda plain: plain) -> T:
    arrays = _unzip(data)
    value: T = from_plain(kind, migrate(json.loads(arrays["json"].tobytes())), arrays)
    return value


def load_unchecked(kind: type[T], stream: io.BufferedIOBase) -> T:
    """Several times as fast as `loads`, for what has just been written by `dumps`, or checked."""
    arrays = {}
    for member in zipfile.ZipFile(stream).infolist():
        # A member's data follow its header of 30 bytes, which ends in the lengths of two further fields.
        stream.seek(member.header_offset + 26)
        stream.seek(sum(struct.unpack("<HH", stream.read(4))), io.SEEK_CUR)
        arrays[member.filename.removesuffix(".npy")] = np.lib.format.read_array(stream, allow_pickle=False)
    value: T = from_plain(kind, json.loads(arrays["json"].tobytes()), arrays)
    return value


def digest(*values: Any) -> str:
    """A hash of the values' whole content."""
    arrays: list[Array] = []
    state = hashlib.sha256(json.dumps(to_plain(values, arrays)).encode())
    for array in arrays:
        state.update(f"{array.dtype}{array.shape}".encode())
        state.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return state.hexdigest()[:32]
