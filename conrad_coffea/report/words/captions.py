"""What the page says about each plot."""

__all__ = ["caption"]

_BINS = "The outer bins include the overflow, and a bin at a cut is scaled to the usual width."
_CAPTIONS = {
    "n_minus_one": (
        "N−1 distributions",
        "Each variable in the tail, with the region's cuts on all other variables applied. Inside the region, the "
        "background is the one that its likelihood expects. The band has each bin's statistical uncertainty and the "
        "region's relative systematic one. The excess is drawn from the data's own events, each weighted with its "
        "fitted chance to belong to an excess, so it follows their fluctuations. The region was chosen on these data.",
    ),
    "excess_by_m": (
        "The excess along the tail variable",
        "The events that pass its cuts on the features, if any, from the sideband on the left to the end of the tail. "
        "A difference that the sideband shares would point to a mismodelled background.",
    ),
    "excess_by_channel": ("The excess by channel", "The same candidate, fitted in each channel alone."),
    "excess_shape": (
        "The shape of the excess",
        "It does not lie along the features' axes. A ridge is drawn one standard deviation wide to either side. The "
        "events are those in its window of the tail variable, and within the cuts on any other component. The "
        "background is normalised to all data, the excess included.",
    ),
    "excess_core": (
        "The core of the excess",
        "The events where the fitted excess is strongest. This region is chosen on the data, so some excess shows "
        "here even without a signal, and the background is sculpted into the same peak.",
    ),
    "limits": (
        "Upper limits",
        "At 95% confidence level, by the CLs method, on a signal in the tail that lies wholly in one range of a "
        "feature. Signals above the solid line are excluded. Without a signal, it would usually lie within the bands.",
    ),
    "p_values": (
        "Along each variable",
        "The fixed boxes are ranges of one feature over the whole tail, and each window of the tail variable shows "
        "the smallest p-value of any of them there. An excess in several variables is diluted in those. So its "
        "candidate also slides along each variable, and is drawn at the median of the events that it then covers. A "
        "thick bar is the candidate as it was found, at its local significance and across the cuts of its region.",
    ),
    "p_maps": (
        "As maps",
        "The local significance of each box in two variables. A negative one is a deficit. A large excess raises the "
        "normalisation of the background, and so makes deficits around it. A candidate's region has a frame in "
        "each plane where it cuts on both variables.",
    ),
    "spectrum": (
        "The ratio of data to control",
        "In slices of the tail variable, relative to its mean in the sideband. The trend is fitted to the sideband "
        "alone. The last slice of the tail has no upper end.",
    ),
    "stack_validation": (
        "The validation region",
        f"The top of the sideband, where the data should agree with the background model. {_BINS}",
    ),
    "stack_tail": (
        "The tail",
        "The data against the fitted background, with any fitted excess on top. The lower panels divide by the "
        "background alone. The control is scaled to the data in each bin of the tail variable, so the background "
        "follows any bump in that variable, unless the bump is itself a listed excess. The ratio of data to control "
        f"shows the spectrum without that scaling. {_BINS}",
    ),
    "stack_sideband": (
        "The sideband",
        f"The data against the fitted background, where they should agree. {_BINS}",
    ),
    "nuisances": (
        "The nuisance parameters that matter most",
        "A pull is the fitted value in widths of the prior, whose size follows the name. An impact is the shift of the "
        "leading candidate's fitted events when the parameter moves up by its error. A calibration is the same at "
        "every value of the tail variable, while a drift or a tilt is a change from the sideband to the tail. "
        "One with a small impact can still cost significance, since the fit without a signal pulls it far.",
    ),
    "score": (
        "Observed against predicted",
        "The events in A as the cut on the score tightens. Each point contains those to its right.",
    ),
    "plane": ("The four regions", "The data by tail variable and score, with the yields at one cut."),
    "features": ("Features", "The selected events, with each dataset normalised to one."),
    "latents_data": (
        "Latents of the data",
        "The flow maps the features to these variables. Without a signal, the slices of the tail variable should agree "
        "with each other, even where they all depart from the unit normal.",
    ),
    "latents_control": (
        "Latents of the control sample",
        "A good flow maps control events that it has not seen to the unit normal, in every slice of the tail variable.",
    ),
    "training": (
        "Training",
        "The loss of each member of the ensemble, which should level off on held-out events, and not rise again.",
    ),
}


def caption(name: str) -> tuple[str, str]:
    """The title, and the sentences that follow it."""
    if name.startswith("excess_fpr"):
        title = f"Region A at a false-positive rate of {name.removeprefix('excess_fpr')}"
        return title, f"The background has the shape of the fitted model, scaled to κ·B·C/D. {_BINS}"
    return _CAPTIONS[name]
