"""Plain cuts as users write them: "met > 1200, 250 < mass <= 350"."""

import re
from collections.abc import Sequence

import numpy as np

from conrad_coffea.core.errors import InputError, nearest

__all__ = ["read_cuts"]

FLIPPED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
EXAMPLE = 'Write cuts such as "met > 1200, 250 < mass <= 350".'


def _number(text: str, word: str) -> float:
    try:
        if np.isfinite(value := float(word)):
            return value
    except ValueError:
        pass
    raise InputError(f'The region "{text}" has "{word}" where a number belongs. {EXAMPLE}')


def _with_name_first(comparison: Sequence[str], names: Sequence[str]) -> tuple[str, str, str]:
    """It turns "1 < x" into "x > 1"."""
    left, sign, right = comparison
    starts_with_number = re.match(r"[-+.\d]", left) and left not in names
    return (right, FLIPPED[sign], left) if starts_with_number else (left, sign, right)


def read_cuts(
    text: str, names: Sequence[str], tail_cut: float, tests_spectrum: bool = False
) -> dict[str, tuple[float | None, float | None]]:
    """As low < value ≤ high, in the columns' single precision. `names` are those of M and the features."""
    lows = {names[0]: [float(tail_cut)]}
    highs: dict[str, list[float]] = {}
    for condition in re.split(r",|&+|\band\b", text.replace("≤", "<=").replace("≥", ">=")):
        words = [word.strip() for word in re.split(r"(<=|>=|==|<|>)", condition)]
        if len(words) not in (3, 5):
            raise InputError(f'The region "{text}" cannot be read at "{condition.strip()}". {EXAMPLE}')
        # A range such as "1 < x < 2" is two comparisons, which share the name.
        for start in range(0, len(words) - 2, 2):
            name, sign, word = _with_name_first(words[start : start + 3], names)
            if name not in names:
                raise InputError(f'The region "{text}" cuts on "{name}", which is not searched. {nearest(name, names)}')
            value = _number(text, word)
            below = float(np.nextafter(np.float32(value), np.float32(-np.inf)))
            if sign in (">", ">=", "=="):
                lows.setdefault(name, []).append(value if sign == ">" else below)
            if sign in ("<", "<=", "=="):
                highs.setdefault(name, []).append(below if sign == "<" else value)
    cuts = {
        name: (max(lows.get(name, []), default=None), min(highs.get(name, []), default=None))
        for name in names
        if name in lows | highs
    }
    if any(low is not None and high is not None and low >= high for low, high in cuts.values()):
        raise InputError(f'The region "{text}" holds nothing above {names[0]} = {tail_cut:g}. Widen its cuts.')
    if len(cuts) < 2 and not tests_spectrum:
        raise InputError(
            f'The region "{text}" cuts on no feature. The spectrum of {names[0]} is free, so only a region in the '
            "features can have a limit: add such a cut, or set background.spectrum."
        )
    return cuts
