"""Questions that take many trainings: SIC, closure, injection, null calibration and limits."""
