"""The file that holds a run's leading candidate, for `conrad confirm`."""

import json
from pathlib import Path

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.significance.confirmation import Frozen

__all__ = ["FROZEN_FILE", "load_frozen"]

FROZEN_FILE = "statistics/excess_bins.json"


def load_frozen(run: Path) -> Frozen:
    path = run / FROZEN_FILE
    try:
        plain = json.loads(path.read_bytes())
        frozen: Frozen | None = archive.from_plain(Frozen, plain) if plain["format"] <= Frozen.format else None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. A blind run has no excess to confirm, and earlier versions did "
            "not store theirs. Repeat the run with this version, unblinded."
        ) from error
    except archive.DAMAGE as error:
        raise InputError(f"{path} is damaged. Copy it again, or repeat the run.") from error
    if frozen is None:
        raise InputError(f"{path} has format {plain['format']}, newer than this version's. Upgrade conrad-coffea.")
    return frozen
