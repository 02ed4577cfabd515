"""What the page says about each plot."""

from dataclasses import dataclass

__all__ = ["Caption", "caption"]


@dataclass(frozen=True)
class Caption:
    section: str
    title: str
    sentence: str


_ANSWER, _EXCESS, _MODELS = "Is there an excess?", "What do the events in A look like?", "Inputs and models"
_IN_A = "against the control sample's shape, if any, scaled to κ·B·C/D; the outer bins include the overflow."
_CAPTIONS = {
    "score": Caption(
        _ANSWER,
        "Observed against predicted",
        "The events in A as the cut on the score tightens: each point contains those to its right, and the lower "
        "panel divides by the κ-corrected prediction (points) and by the plain one (dashes).",
    ),
    "sequence": Caption(
        _ANSWER,
        "The sequential test",
        "Each step tests, on events that it has not seen, the excess that the steps before it suggest; only the "
        "combination of all steps counts, not the highest point on the way.",
    ),
    "plane": Caption(
        _MODELS,
        "The ABCD plane",
        "The data by tail variable and score, with the yields at one working point; the last column includes the "
        "overflow.",
    ),
    "excess_fitted_excess": Caption(
        _EXCESS, "Sequential test", f"The events that the sequential test finds most anomalous, {_IN_A}"
    ),
    "features": Caption(
        _MODELS, "Features", "The tail variable and the features after the selection, each dataset normalised to one."
    ),
    "latents_data": Caption(
        _MODELS,
        "Latents of the data",
        "Without a signal, the slices of the tail variable should agree with each other, even where they all depart "
        "from the unit normal.",
    ),
    "latents_control": Caption(
        _MODELS,
        "Latents of the control sample",
        "A good flow maps control events that it has not seen to the unit normal, in every slice of the tail variable.",
    ),
    "training": Caption(
        _MODELS,
        "Training",
        "The loss of each member of the ensemble, which should level off on held-out events, and not rise again.",
    ),
}


def caption(name: str) -> Caption:
    if name.startswith("excess_fpr"):
        return Caption(
            _EXCESS, f"FPR {name.removeprefix('excess_fpr')}", f"The events that pass this cut on the score, {_IN_A}"
        )
    return _CAPTIONS[name]
