"""One choice for all files, where each would otherwise fall back on its own best collection or leaf."""

from collections.abc import Iterable

from conrad_coffea.events.choices import Choices
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.preflight import FileInfo

__all__ = ["agree"]

PARTICLE_FLOW = ("MET", "PFMET")
"""One quantity, which NanoAOD v15 renamed."""


def agree(files: Iterable[FileInfo]) -> Choices:
    """For each purpose, the best name that is in every file that has any.

    Without one, each file keeps its spelling of a leaf. But two algorithms for MET differ most in the tail.
    """
    offers: dict[str, dict[tuple[str, ...], str]] = {}
    for file in files:
        for purpose, names in file.offers.items():
            offers.setdefault(purpose, {}).setdefault(names, file_name(file.path))
    choices = Choices()
    for purpose, examples in offers.items():
        if common := [name for name in next(iter(examples)) if all(name in names for names in examples)]:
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
