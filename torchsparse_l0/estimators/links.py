"""Predictions and probabilities. It needs no torch, so `predict` starts fast."""

from typing import Any

import numpy as np
import scipy.special

Array = np.ndarray


def linear(X: Any, coef: Array, intercept: Any, offset: Array | None) -> Array:
    """The predictions. With one column of coefficients and several intercepts, one for each."""
    eta = X @ coef if offset is None else X @ coef + offset
    return eta[:, None] + intercept if eta.ndim == np.ndim(intercept) == 1 else eta + intercept


def log_probabilities(eta: Array, is_ordinal: bool = False) -> Array:
    """From the log-odds of the second class, a score for each, or the log-odds of passing each."""
    if not is_ordinal:
        return scipy.special.log_softmax(
            np.c_[np.zeros(len(eta)), eta] if eta.ndim == 1 else eta, axis=1
        )
    odds = np.pad(eta.reshape(len(eta), -1), ((0, 0), (1, 1)), constant_values=(np.inf, -np.inf))
    reached, passed = odds[:, :-1], odds[:, 1:]
    with np.errstate(all="ignore"):
        between = np.log(-np.expm1(np.where(passed < reached, passed - reached, 0)))
    return scipy.special.log_expit(reached) + scipy.special.log_expit(-passed) + between
