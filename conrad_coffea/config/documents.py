"""YAML and JSON files, as editors save them, to plain values."""

import codecs
import json
import re
from collections.abc import Iterator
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
JSON_TOKEN = re.compile(r'("(?:[^"\\]++|\\.)*+")(\s*:)?|[{}\[\]]')

# YAML 1.1, which PyYAML follows, reads 0700 as 448, 1:30 as 90, no as false and 1e-3 as text.
INTEGER = re.compile(r"[-+]?[0-9]{1,100}\Z")
NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?\Z")
WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
CORE_TAG = "tag:yaml.org,2002:"
PLAIN_TAGS = {None, *(CORE_TAG + name for name in ("str", "int", "float", "bool", "null", "seq", "map"))}


def read_document(path: str | Path) -> Any:
    """The dicts, lists, text, numbers and booleans in a file; `None` if it is empty. Keys are always text."""
    try:
        text = _read_text(Path(path))
        if not text.strip():
            return None
        try:
            return _parse_json(text)
        except json.JSONDecodeError as error:
            if Path(path).suffix.lower() != ".json":
                return _parse_yaml(text)
            raise InputError(
                f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
                'JSON takes straight "double quotes", and has no comments or trailing commas.'
            ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def to_yaml(value: Any) -> str:
    """YAML that `read_document` reads back equal."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False)


def describe(value: Any) -> str:
    """A value as a message quotes it."""
    if isinstance(value, dict | list | tuple):
        return "a mapping" if isinstance(value, dict) else f"a list of {len(value)}"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 80 else f"{text[:77]}..."


def _read_text(path: Path) -> str:
    try:
        with path.expanduser().open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError("no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError("this is a folder. Give a YAML or JSON file.") from None
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"it cannot be read ({reason}). Check the path and its permissions.") from None
    if raw.startswith(b"root\0"):
        raise InputError('this is a ROOT file, not YAML or JSON. List it in a fileset: {"name": {"files": [...]}}.')
    if len(raw) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES >> 20} MiB. Use globs for long lists of files.")
    encoding = next((name for name, start in ENCODINGS.items() if start.match(raw)), "utf-8")
    if "\0" in raw.decode(encoding, errors="replace"):
        raise InputError("this is a binary file. Give a YAML or JSON file.")
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding).lstrip("\ufeff"))
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise InputError(f"line {line}: not valid {encoding.upper()} text. Save the file as UTF-8.") from None


def _repeated(key: str, line: int) -> InputError:
    return InputError(f"line {line}: duplicate key {describe(key)}. Keep one of the two.")


def _parse_json(text: str) -> Any:
    try:
        value = json.loads(text, parse_int=_plain_value)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    # The json module keeps the last of two equal keys, and its hooks know no line numbers.
    open_levels: list[set[str]] = []
    for token in JSON_TOKEN.finditer(text):
        if token[2]:
            key = json.loads(token[1])
            if key in open_levels[-1]:
                raise _repeated(key, text.count("\n", 0, token.start()) + 1)
            open_levels[-1].add(key)
        elif token[0] in "{[":
            open_levels.append(set())
            if len(open_levels) > MAX_DEPTH:
                raise InputError(TOO_DEEP)
        elif token[0] in "}]":
            open_levels.pop()
    return value


def _parse_yaml(text: str) -> Any:
    if len(text.encode()) > MAX_YAML_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_YAML_BYTES >> 20} MiB for YAML. Use JSON, or globs.")
    events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    builder = _Builder(events)
    try:
        values = [builder.build(next(events), 0) for event in events if isinstance(event, yaml.DocumentStartEvent)]
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # The parser looks ahead, and can meet its own limit first.
            raise InputError(TOO_DEEP) from None
        line = error.problem_mark.line if error.problem_mark else 0
        has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
        remedy = "Indent with spaces, not tabs." if has_tab else "Check the indentation, brackets and quotes."
        raise InputError(f"line {line + 1}: not valid YAML ({error.problem}). {remedy}") from None
    except yaml.YAMLError:
        raise InputError("it holds control characters. Give a plain YAML or JSON file.") from None
    documents = [value for value in values if value is not None]
    if len(documents) > 1:
        raise InputError('it holds several YAML documents. Remove the "---" between them.')
    return documents[0] if documents else None


def _plain_value(text: str) -> Any:
    if NUMBER.match(text):
        return int(text) if INTEGER.match(text) else float(text)
    return WORDS.get(text.lower(), text)


class _Builder:
    """Builds values from the parser's events, so that a limit stops the reading as soon as it is passed."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.count = 0
        self.deepest = 0
        self.anchors: dict[str, tuple[Any, int, int]] = {}

    def build(self, event: Any, depth: int) -> Any:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"line {line}: *{event.anchor} is an alias of nothing above it. Put text in quotes.")
            value, count, height = self.anchors[event.anchor]
            self._spend(count, depth + height, line)
            return value
        if event.tag not in PLAIN_TAGS:
            tag = event.tag.replace(CORE_TAG, "!!")
            raise InputError(f"line {line}: the tag {tag} is not allowed. Write plain text, numbers and lists.")
        count_before, deepest_before, self.deepest = self.count, self.deepest, depth
        self._spend(1, depth if isinstance(event, yaml.ScalarEvent) else depth + 1, line)
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.tag == CORE_TAG + "str" if event.tag else bool(event.style)
            value = event.value if is_text else _plain_value(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.build(child, depth + 1) for child in self._children()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.count - count_before, self.deepest - depth)
        self.deepest = max(self.deepest, deepest_before)
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for key in self._children():
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarEvent):
                raise InputError(f"line {line}: a key must be text. Put it in quotes.")
            self.build(key, depth)
            if key.value in own:
                raise _repeated(key.value, line)
            value = self.build(next(self.events), depth)
            if key.value != "<<" or key.style:
                own[key.value] = value
                continue
            for parent in value if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise InputError(f'line {line}: "<<" merges mappings only. Give it an alias of one.')
                inherited = parent | inherited
        return inherited | own

    def _spend(self, count: int, depth: int, line: int) -> None:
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
        return self.represent_scalar(CORE_TAG + "str", text, style=None if _plain_value(text) == text else '"')


_Dumper.add_representer(str, _Dumper.represent_text)
