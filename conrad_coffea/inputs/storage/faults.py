"""Tells a bad file, which a run may skip, from a server that is down, which it may not."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name

__all__ = [
    "REPLACE",
    "BadFile",
    "Unreachable",
    "causes",
    "public",
    "reaching",
    "refuse_limitation",
    "refuse_outage",
    "reporting_damage",
    "summary",
    "without_secrets",
]

REPLACE = "Copy it again, or leave it out with --skip-bad-files."
AGAIN = "Run the command again when the server is back: what has been read is kept."
EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class BadFile(InputError):
    """A missing or damaged file, which a run may skip. A fault in the set-up is a plain `InputError`."""


class Unreachable(OSError):
    """A server has failed on every try. That says nothing against the file."""


def public(path: str) -> str:
    """A URL without its password and its query, which may hold a token. Results get passed around."""
    if "://" not in path:
        return path
    without_query = path.partition("?")[0]
    return re.sub(r"//[^/]*@", "//", without_query, count=1)


def without_secrets(text: str) -> str:
    """A message without the passwords and queries of its URLs."""
    text = re.sub(r"""(://)(?:[^/\s]*@)?([^?\s]*)(?:\?[^\s"']*)?""", r"\1\2", text)
    # A server may also quote a bare path with its query.
    return re.sub(r"""\?[\w.]+=[^\s"']*""", "", text)


def summary(error: BaseException) -> str:
    """The error's type and the start of its first line."""
    lines = str(error).strip().splitlines()
    first_line = without_secrets(lines[0]) if lines else ""
    return f"{type(error).__name__}: {first_line[:200]}".rstrip(": ")


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, then what caused it, and so on."""
    while error is not None:
        yield error
        error = error.__cause__


@contextmanager
def reaching(url: str) -> Iterator[None]:
    """Turn any failure to open a URL into a `BadFile`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        advice = "Check the URL, the server and your access to it, and that the file is whole."
        raise BadFile(f"{file_name(url)} cannot be read from {public(url)} ({summary(error)}). {advice}") from error


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn a failure to read a file into a `BadFile`, unless the server or this machine is at fault."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        refuse_outage(name, error)
        refuse_limitation(name, error)
        # Damage surfaces as whatever the decompressor or the parser happens to raise.
        raise BadFile(f"{name} is damaged ({summary(error)}). {REPLACE}") from error


def refuse_limitation(name: str, error: Exception) -> None:
    """What the libraries or this machine cannot do says nothing against the file."""
    if isinstance(error, NotImplementedError):
        raise InputError(f"{name} uses a feature that cannot be read ({summary(error)}). Save it plainly.") from error
    if isinstance(error, ImportError):
        raise InputError(f"{name} needs a library that is missing ({summary(error)}). Install it.") from error
    if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno in EXHAUSTED):
        raise InputError(
            f"{name} cannot be read within this machine's limits ({summary(error)}). Use fewer workers or smaller "
            "chunks, or raise the limit."
        ) from error


def refuse_outage(name: str, error: Exception) -> None:
    """A file that has been opened is there, so a server that fails afterwards is no reason to go on without it."""
    for cause in causes(error):
        if isinstance(cause, Unreachable):
            raise InputError(f"{name} could not be read to the end: {cause}. {AGAIN}") from error
