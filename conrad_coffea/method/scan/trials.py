"""From the local significances of very many candidates to one global p-value (method.md, eq. 5).

A candidate with the prior π and the local p-value p has the term t = π/p. Without a signal, t exceeds T with the chance
π/T, and the priors sum to one. So the largest term exceeds T with a chance of at most 1/T, however many candidates
there are, and the sum of the terms has nearly that tail whatever their correlation.
"""

import math

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from conrad_coffea.core.arrays import Array

__all__ = ["evidence", "global_z", "log_term_for", "log_terms"]

MARGIN = 1.5
"""Covers the sum of correlated terms, whose tail is up to 1.2 times that of one term."""
LEAST_EVIDENCE = -12.0
"""Below this the scan has dropped too many terms to tell. It stands for −3σ."""


def log_terms(z: Array, log_priors: Array) -> Array:
    """log(π/p) for these local significances."""
    return np.asarray(log_priors - log_ndtr(-z))


def evidence(terms: Array) -> float:
    """log Σ t²/(1 + t) from log t. Terms far below one would only add the logarithm of their number, so they fade."""
    return float(logsumexp(2 * terms - np.logaddexp(0, terms))) if len(terms) else LEAST_EVIDENCE


def log_term_for(z: float) -> float:
    """The single term that gives this global significance, if that is well above zero."""
    return float(math.log(MARGIN) + log_ndtr(z) - log_ndtr(-z))


def global_z(log_evidence: float) -> float:
    """The one-sided significance of p = MARGIN / (MARGIN + t), with t the single term that would give this evidence."""
    log_evidence = max(log_evidence, LEAST_EVIDENCE)
    log_term = log_evidence + math.log((1 + math.sqrt(1 + 4 * math.exp(-log_evidence))) / 2)
    return float(-ndtri_exp(-np.logaddexp(0, log_term - math.log(MARGIN))))
