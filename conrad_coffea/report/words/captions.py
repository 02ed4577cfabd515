"""What the page says about each plot."""

from dataclasses import dataclass

__all__ = ["Caption", "caption"]


@dataclass(frozen=True)
class Caption:
    section: str
    """The part of the page, as the template calls it."""
    title: str
    sentence: str


EXCESS, BACKGROUND, POINTS, MODELS = "excess", "background", "points", "models"
_OVERFLOW = "The outer bins include the overflow."
_STACK = "A cross-hatched component is negative. The lower panels divide by the fitted background"
_CAPTIONS = {
    "excess_core": Caption(
        EXCESS,
        "The core of the fitted excess",
        "The tail's events where the fitted excess is strongest, against the fitted background model itself. The "
        f"region is chosen on these data, so some excess shows here even without a signal. {_OVERFLOW}",
    ),
    "stack_tail": Caption(
        BACKGROUND,
        "The tail",
        f"The data against the fitted background model by component, with the fitted excess on top. {_STACK}, "
        f"without the excess. {_OVERFLOW}",
    ),
    "stack_sideband": Caption(
        BACKGROUND,
        "The sideband",
        f"The data against the fitted background model by component, where they should agree. {_STACK}. {_OVERFLOW}",
    ),
    "nuisances": Caption(
        BACKGROUND,
        "The nuisances that matter most",
        "A pull is the fitted value in widths of the prior, whose size follows the name. An impact, which needs the "
        "tail, is the shift of the leading candidate's excess, in its own errors, when the nuisance moves up by its "
        "error.",
    ),
    "score": Caption(
        POINTS,
        "Observed against predicted",
        "The events in A as the cut on the score tightens: each point contains those to its right, and the lower "
        "panel divides by the κ-corrected prediction (points) and by the plain one (dashes).",
    ),
    "plane": Caption(
        POINTS,
        "The ABCD plane",
        "The data by tail variable and score, with the yields at one working point; the last column includes the "
        "overflow.",
    ),
    "features": Caption(
        MODELS, "Features", "The tail variable and the features of the selected events, each dataset normalised to one."
    ),
    "latents_data": Caption(
        MODELS,
        "Latents of the data",
        "Without a signal, the slices of the tail variable should agree with each other, even where they all depart "
        "from the unit normal.",
    ),
    "latents_control": Caption(
        MODELS,
        "Latents of the control sample",
        "A good flow maps control events that it has not seen to the unit normal, in every slice of the tail variable.",
    ),
    "training": Caption(
        MODELS,
        "Training",
        "The loss of each member of the ensemble, which should level off on held-out events, and not rise again.",
    ),
}


def caption(name: str) -> Caption:
    if name.startswith("excess_fpr"):
        return Caption(
            POINTS,
            f"Region A at FPR {name.removeprefix('excess_fpr')}",
            "The events that pass this cut on the score, against the fitted background model, if any, scaled to "
            f"κ·B·C/D. {_OVERFLOW}",
        )
    return _CAPTIONS[name]
