"""Reads YAML and JSON files into plain values, in whatever encoding an editor has saved them."""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from conrad_coffea.core.errors import InputError

__all__ = ["MAX_BYTES", "MAX_DEPTH", "MAX_YAML_BYTES", "MAX_YAML_VALUES", "describe", "read_document", "to_yaml"]

MAX_BYTES = 64 * 2**20
MAX_YAML_BYTES = 8 * 2**20
MAX_YAML_VALUES = 250_000
MAX_DEPTH = 32
TOO_DEEP = f"it is nested beyond the limit of {MAX_DEPTH} levels. Flatten it."

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
ENCODINGS = {
    "utf-32": re.compile(re.escape(codecs.BOM_UTF32_LE) + b"|" + re.escape(codecs.BOM_UTF32_BE)),
    "utf-16": re.compile(re.escape(codecs.BOM_UTF16_LE) + b"|" + re.escape(codecs.BOM_UTF16_BE)),
    "utf-32-le": re.compile(rb"[^\0]\0\0\0"),
    "utf-32-be": re.compile(rb"\0\0\0[^\0]"),
    "utf-16-le": re.compile(rb"[^\0]\0"),
    "utf-16-be": re.compile(rb"\0[^\0]"),
}
JSON_TOKEN = re.compile(r'(?P<string>"(?:[^"\\]++|\\.)*+")(?P<colon>\s*:)?|(?P<opening>[{\[])|(?P<closing>[}\]])')

# YAML 1.1, which PyYAML follows, reads 0700 as 448, 1:30 as 90, no as false and 1e-3 as text.
INTEGER = re.compile(r"[-+]?[0-9]{1,100}\Z")
NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?\Z")
WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
CORE_TAG = "tag:yaml.org,2002:"
PLAIN_TAGS = {None, *(CORE_TAG + name for name in ("str", "int", "float", "bool", "null", "seq", "map"))}


def read_document(path: str | Path) -> Any:
    """The dicts, lists, text, numbers and booleans in a file, or None if it is empty. Keys are always text."""
    try:
        text = _read_text(Path(path))
        return _parse(text, must_be_json=Path(path).suffix.lower() == ".json")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def to_yaml(value: Any) -> str:
    """YAML that `read_document` reads back equal."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False)


def describe(value: Any) -> str:
    """A value as a message quotes it."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 80 else f"{text[:77]}..."


def _read_bytes(path: Path) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError("no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError("this is a folder. Give a YAML or JSON file.") from None
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"it cannot be read ({reason}). Check the path and its permissions.") from None


def _read_text(path: Path) -> str:
    raw = _read_bytes(path)
    if raw.startswith(b"root\0"):
        raise InputError('this is a ROOT file, not YAML or JSON. List it in a fileset: {"name": {"files": [...]}}.')
    if len(raw) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES >> 20} MiB. Use globs for long lists of files.")
    encoding = next((name for name, start in ENCODINGS.items() if start.match(raw)), "utf-8")
    if "\0" in raw.decode(encoding, errors="replace"):
        raise InputError("this is a binary file. Give a YAML or JSON file.")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise InputError(f"line {line}: not valid {encoding.upper()} text. Save the file as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))


def _parse(text: str, must_be_json: bool) -> Any:
    if not text.strip():
        return None
    try:
        return _parse_json(text)
    except json.JSONDecodeError as error:
        if not must_be_json:
            return _parse_yaml(text)
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            'JSON takes straight "double quotes", and has no comments or trailing commas.'
        ) from None


def _parse_json(text: str) -> Any:
    try:
        value = json.loads(text, parse_int=_plain_value)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    _check_json_levels(text)
    return value


def _check_json_levels(text: str) -> None:
    """Refuse deep nesting and repeated keys. The json module keeps the last of two keys, and its hooks know no line."""
    keys_by_level: list[set[str]] = []
    for token in JSON_TOKEN.finditer(text):
        if token["colon"]:
            key = json.loads(token["string"])
            if key in keys_by_level[-1]:
                raise _duplicate_key(key, line=text.count("\n", 0, token.start()) + 1)
            keys_by_level[-1].add(key)
        elif token["opening"]:
            keys_by_level.append(set())
            if len(keys_by_level) > MAX_DEPTH:
                raise InputError(TOO_DEEP)
        elif token["closing"]:
            keys_by_level.pop()


def _duplicate_key(key: str, line: int) -> InputError:
    return InputError(f"line {line}: duplicate key {describe(key)}. Keep one of the two.")


def _parse_yaml(text: str) -> Any:
    if len(text.encode()) > MAX_YAML_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_YAML_BYTES >> 20} MiB for YAML. Use JSON, or globs.")
    events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    try:
        documents = [document for document in _Builder(events).documents() if document is not None]
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain_syntax_error(error, text)) from None
    except yaml.YAMLError:
        raise InputError("it holds control characters. Give a plain YAML or JSON file.") from None
    if len(documents) > 1:
        raise InputError('it holds several YAML documents. Remove the "---" between them.')
    return documents[0] if documents else None


def _explain_syntax_error(error: yaml.MarkedYAMLError, text: str) -> str:
    # The parser looks ahead, and can meet its own limit before ours.
    if "nesting depth" in str(error.problem):
        return TOO_DEEP
    index = error.problem_mark.line if error.problem_mark else 0
    lines = text.split("\n")
    has_tab = index < len(lines) and "\t" in lines[index]
    remedy = "Indent with spaces, not tabs." if has_tab else "Check the indentation, brackets and quotes."
    return f"line {index + 1}: not valid YAML ({error.problem}). {remedy}"


def _plain_value(text: str) -> Any:
    """What a word without quotes stands for."""
    if INTEGER.match(text):
        return int(text)
    if NUMBER.match(text):
        return float(text)
    return WORDS.get(text.lower(), text)


@dataclass(frozen=True)
class _Anchor:
    """A value that aliases may repeat. Each repetition counts against the limits."""

    value: Any
    count: int
    """How many values it holds, with itself."""
    levels: int


class _Builder:
    """Builds values from the parser's events, so that a limit stops the reading as soon as it is passed."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.count = 0
        self.deepest = 0
        self.anchors: dict[str, _Anchor] = {}

    def documents(self) -> Iterator[Any]:
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                yield self._build(next(self.events), depth=0)

    def _build(self, event: Any, depth: int) -> Any:
        """The value that starts with this event."""
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            return self._repeat(str(event.anchor), depth, line)
        if event.tag not in PLAIN_TAGS:
            tag = event.tag.replace(CORE_TAG, "!!")
            raise InputError(f"line {line}: the tag {tag} is not allowed. Write plain text, numbers and lists.")
        count_before = self.count
        deepest_before = self.deepest
        self.deepest = depth
        value = self._scalar_or_collection(event, depth, line)
        if event.anchor:
            self.anchors[event.anchor] = _Anchor(value, count=self.count - count_before, levels=self.deepest - depth)
        self.deepest = max(self.deepest, deepest_before)
        return value

    def _repeat(self, name: str, depth: int, line: int) -> Any:
        if name not in self.anchors:
            raise InputError(f"line {line}: *{name} is an alias of nothing above it. Put text in quotes.")
        anchor = self.anchors[name]
        self._count_against_limits(anchor.count, depth + anchor.levels, line)
        return anchor.value

    def _scalar_or_collection(self, event: Any, depth: int, line: int) -> Any:
        if isinstance(event, yaml.ScalarEvent):
            self._count_against_limits(1, depth, line)
            is_text = event.tag == CORE_TAG + "str" if event.tag else bool(event.style)
            return event.value if is_text else _plain_value(event.value)
        self._count_against_limits(1, depth + 1, line)
        if isinstance(event, yaml.SequenceStartEvent):
            return [self._build(child, depth + 1) for child in self._children()]
        return self._mapping(depth + 1)

    def _children(self) -> Iterator[Any]:
        for event in self.events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        written: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for key in self._children():
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarEvent):
                raise InputError(f"line {line}: a key must be text. Put it in quotes.")
            self._build(key, depth)
            if key.value in written:
                raise _duplicate_key(key.value, line)
            value = self._build(next(self.events), depth)
            is_merge = key.value == "<<" and not key.style
            if not is_merge:
                written[key.value] = value
                continue
            parents = value if isinstance(value, list) else [value]
            for parent in parents:
                if not isinstance(parent, dict):
                    raise InputError(f'line {line}: "<<" merges mappings only. Give it an alias of one.')
                inherited = parent | inherited
        return inherited | written

    def _count_against_limits(self, count: int, depth: int, line: int) -> None:
        self.count += count
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise InputError(f"line {line}: {TOO_DEEP}")
        if self.count > MAX_YAML_VALUES:
            raise InputError(
                f"line {line}: with its aliases expanded, it passes the limit of {MAX_YAML_VALUES:,} values. "
                "Use fewer aliases, or JSON."
            )


class _Dumper(yaml.SafeDumper):
    """Quotes the text that would be read back as something else."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        needs_quotes = _plain_value(text) != text
        return self.represent_scalar(CORE_TAG + "str", text, style='"' if needs_quotes else None)


_Dumper.add_representer(str, _Dumper.represent_text)
