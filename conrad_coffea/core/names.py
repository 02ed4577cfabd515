"""Users' names in places that take few characters.

A plain name is kept. Any other keeps its letters and digits and gains a hash of the whole, so that different names
stay different.
"""

import hashlib
import re

__all__ = ["folder_name", "identifier", "is_identifier", "nuisance_of"]

MAX_LENGTH = 64
HASH_LENGTH = 12
HASHED = re.compile(rf"_[0-9a-f]{{{HASH_LENGTH}}}\Z", re.IGNORECASE)
WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|\Z)", re.IGNORECASE)


def folder_name(name: str) -> str:
    """One path component that is safe on any file system."""
    is_safe = re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*(?<!\.)", name) and not WINDOWS_DEVICE.match(name)
    if is_safe and _can_stay(name):
        return name
    return _hashed(name, stem=re.sub(r"[^A-Za-z0-9-]+", "_", name))


def is_identifier(name: str) -> bool:
    """Whether `identifier` could have returned this name. Such a name must not be cleaned a second time."""
    return len(name) <= MAX_LENGTH and bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name))


def identifier(name: str) -> str:
    """A letter followed by letters, digits and underscores, for datacards and ROOT keys."""
    if is_identifier(name) and _can_stay(name):
        return name
    stem = re.sub(r"[^A-Za-z0-9]+", "_", name)
    # Combine reads a process name that looks like a number as its index.
    stem = re.sub(r"\A_?(?=[0-9])", "n", stem)
    return _hashed(name, stem)


def nuisance_of(variation: str) -> tuple[str, int]:
    """The name of a variation's nuisance, and its side. One that ends in neither _up nor _down counts as up."""
    if variation.endswith("_down"):
        return identifier(variation.removesuffix("_down")), -1
    return identifier(variation.removesuffix("_up")), 1


def _can_stay(name: str) -> bool:
    # A name that ends like a hash could be what another name turns into.
    return len(name) <= MAX_LENGTH and not HASHED.search(name)


def _hashed(name: str, stem: str) -> str:
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:HASH_LENGTH]
    stem = stem[: MAX_LENGTH - HASH_LENGTH - 1].strip("_-")
    return f"{stem or 'name'}_{digest}"
