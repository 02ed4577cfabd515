"""Where a file offers several branches for one purpose, all datasets take the same, and the result says which.

Users' processors call `read_met(events)` and the like with nothing but the events, so the choices of a command reach
those functions, and come back from them, through the context in which a chunk is processed.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from conrad_coffea.core.errors import InputError

__all__ = ["Choices", "agree", "choosing", "preferred_first", "record"]

Used = dict[str, list[str]]
PARTICLE_FLOW = ("MET", "PFMET")
"""One quantity, which NanoAOD v15 renamed."""


@dataclass(frozen=True)
class Choices:
    preferred: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By purpose, such as "met", the names to take where a file has them."""
    conflicts: dict[str, str] = field(default_factory=dict)
    """The message for a purpose on which the files cannot agree. It matters only if that purpose is asked for."""


CURRENT: ContextVar[tuple[Choices, Used] | None] = ContextVar("choices", default=None)


@contextmanager
def choosing(choices: Choices) -> Iterator[Used]:
    """Gives the names that are used meanwhile, by purpose."""
    used: Used = {}
    token = CURRENT.set((choices, used))
    try:
        yield used
    finally:
        CURRENT.reset(token)


def preferred_first(purpose: str, names: Iterable[str]) -> list[str]:
    choices, _ = CURRENT.get() or (Choices(), {})
    if purpose in choices.conflicts:
        raise InputError(choices.conflicts[purpose])
    return sorted(names, key=lambda name: name not in choices.preferred.get(purpose, ()))


def record(purpose: str, name: str) -> None:
    _, used = CURRENT.get() or (Choices(), {})
    if name not in used.setdefault(purpose, []):
        used[purpose].append(name)


def agree(files: Iterable[tuple[str, dict[str, tuple[str, ...]]]]) -> Choices:
    """For each purpose, the best name that is in every file that has any. Each file comes with its offers.

    Without one, each file keeps its spelling of a leaf. But two algorithms for MET differ most in the tail.
    """
    # By purpose, each different offer with the first file that makes it.
    offers: dict[str, dict[tuple[str, ...], str]] = {}
    for file, offered in files:
        for purpose, names in offered.items():
            offers.setdefault(purpose, {}).setdefault(names, file)
    choices = Choices()
    for purpose, examples in offers.items():
        first_offer = next(iter(examples))
        common = [name for name in first_offer if all(name in names for names in examples)]
        if common:
            choices.preferred[purpose] = (common[0],)
        elif purpose == "met" and all(set(names) & set(PARTICLE_FLOW) for names in examples):
            choices.preferred[purpose] = PARTICLE_FLOW
        elif purpose == "met":
            listed = "; ".join(f"{file} has {' and '.join(names)}" for names, file in examples.items())
            choices.conflicts[purpose] = (
                f"No MET collection is common to all files ({listed}), and their difference could pass for a signal. "
                "Keep the same MET branches in every skim."
            )
    return choices
