"""From stored weights to expected events."""

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.datasets import Dataset

__all__ = ["require_yield"]


def require_yield(source: str, dataset: Dataset, config: Config) -> None:
    """A simulated background is compared with the data's counts, so its weights must be expected events."""
    if dataset.role != "background" or dataset.normalised:
        return
    wanted = {
        'a "cross_section" (in pb) in its metadata': dataset.cross_section,
        'a "luminosity" (in 1/fb) in the config': config.luminosity,
    }
    if lacking := [words for words, value in wanted.items() if value is None]:
        raise InputError(
            f"{source}: {dataset.name} is a background, and its expected yield needs {' and '.join(lacking)}. "
            'If its weights are expected events already, add "normalised": true to its metadata.'
        )
