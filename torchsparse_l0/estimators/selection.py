"""The sizes of a path, its losses and information criteria, and the choice among them."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
import torch
from sklearn.utils import check_random_state
from sklearn.utils.sparsefuncs import mean_variance_axis

from ..objectives.base import StandardForm
from ..objectives.losses import LOSSES
from ..solvers.result import Result
from .base import is_regression, log_probabilities

CRITERIA, RULES = ("cv", "aic", "bic", "ebic"), ("auto", "projected", "smooth", "min", "1se")

_EVERY_SIZE, _GROWTH = 20, 1.3
_MOST_REPEATS = 1000
_LARGEST_LOSS = 1e130  # of a held-out row, so that its square is finite too
_LEAST_LOG_PROBABILITY = np.log(1e-15)


class Rows(NamedTuple):
    X: Any
    y: np.ndarray
    weight: np.ndarray
    loss: str

    @property
    def classifies(self) -> bool:
        return not is_regression(self.loss)

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(self.X[rows], self.y[rows], self.weight[rows], self.loss)


def seed_from(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(1 << 31))


def distinct_rows(X: Any, y: np.ndarray, weight: np.ndarray) -> int:
    """With their targets. Integer weights and repeated rows give the same number."""
    parts = (part[weight > 0] for part in (X @ np.random.default_rng(0).random(X.shape[1]), y))
    mixed, target = (part / (np.ptp(part) or 1) for part in parts)
    return 1 + int((np.diff(np.sort(mixed + np.pi * target)) > 1e-13).sum())


def largest_inexact_size(rows: Rows, fit_intercept: bool, least: int) -> int | None:
    """Where a path without a ridge must end, if anywhere: a support of the rank fits exactly."""
    rank = distinct_rows(rows.X, rows.y, rows.weight) - fit_intercept
    return max(rank - 1, least) if rank < rows.X.shape[1] else None


def default_sizes(
    X: Any, y: np.ndarray, weight: np.ndarray, loss: str, least: int, ridged: bool
) -> list[int]:
    """Every size up to 20, then sparser.

    Sizes stop at half the number of distinct rows, except for least squares with a ridge.
    """
    room = LOSSES[loss].most_columns
    if not (ridged and issubclass(LOSSES[loss], StandardForm)):
        room = min(room, max(1, distinct_rows(X, y, weight) // 2))
    most = min(X.shape[1], least + room)
    sparser = (round(_EVERY_SIZE * _GROWTH**power) for power in range(1, 30))
    return sorted({min(least + size, most) for size in (*range(_EVERY_SIZE + 1), *sparser)})


def choose(scores: np.ndarray, errors: np.ndarray, sizes: np.ndarray, rule: str) -> tuple[int, int]:
    """The row and the column of the chosen (ridge, size). Ties go to the smaller size.

    "smooth" averages each size's score with the next one's, if that is near, so that one lucky
    size does not win. The size before is left out: it may lack a column that matters.
    """
    if rule == "smooth":
        following = np.arange(len(sizes)) + np.append(sizes[1:] <= 1.5 * sizes[:-1] + 1, False)
        scores = (scores + scores[:, following]) / 2
    row = int(scores.min(1).argmin())
    own, lowest = scores[row], scores[row].argmin()
    slack = 1e-9 * abs(own[0] - own[lowest]) + errors[row, lowest] * (rule == "1se")
    return row, int(np.argmax(own <= own[lowest] + slack))


def standardised(X: Any, weight: np.ndarray) -> tuple[Any, np.ndarray]:
    """X with columns of unit variance, and what they were multiplied by. Nothing is centred."""
    if scipy.sparse.issparse(X):
        mean, variance = mean_variance_axis(X, 0, weight)
    else:
        mean = np.average(X, 0, weight)
        variance = np.average((X - mean) ** 2, 0, weight)
    factor = np.where(variance > 1e-28 * mean**2, variance, 1) ** -0.5
    return X @ scipy.sparse.diags_array(factor) if scipy.sparse.issparse(X) else X * factor, factor


def row_losses(result: Result, X: Any, y: np.ndarray, loss: str, labels: np.ndarray) -> np.ndarray:
    """Deviances, such as squared errors, or log losses. `labels` are those that the fit saw."""
    eta = X[:, result.support] @ result.coef[result.support] + result.intercept
    if is_regression(loss):
        values = LOSSES[loss].value(torch.tensor(eta), torch.tensor(y)).numpy()
        return 2 * np.minimum(values, _LARGEST_LOSS)
    known = y[:, None] == (labels if eta.ndim > 1 else [0, 1])
    return -np.where(known, log_probabilities(eta), -np.inf).max(1).clip(min=_LEAST_LOG_PROBABILITY)


def observations(weight: np.ndarray) -> float:
    """How many rows the weights stand for, whatever their scale.

    Whole multiples of the smallest weight are repeats. Other weights are relative.
    """
    repeats = weight[weight > 0] / weight[weight > 0].min()
    whole = repeats.max() <= _MOST_REPEATS and np.abs(repeats - repeats.round()).max() < 1e-5
    return float(repeats.sum() if whole else len(repeats))


def information(criterion: str, path: Sequence[Result], rows: Rows, m: float) -> np.ndarray:
    """−2·log-likelihood of m observations, up to a constant, plus a price for the coefficients."""
    (X, y, weight, loss), n, labels = rows, rows.X.shape[1], np.unique(rows.y)
    weight = weight * (m / weight.sum())
    misfit = np.array([weight @ row_losses(result, X, y, loss, labels) for result in path])
    sizes = np.array([len(result.support) for result in path])
    if issubclass(LOSSES[loss], StandardForm):  # the variance is fitted too
        logs = np.log(np.maximum(misfit, 1e-20 * misfit.max() + 1e-300) / m)
        deviance = m * logs
        if criterion == "ebic":
            # Near an exact fit, the best of many supports drives the logarithm down without limit.
            # Chance does that at a rate that goes with the rows left over, so only those count.
            deviance += np.minimum(sizes - sizes[0], m) * (logs[0] - logs)
    else:
        deviance = misfit * (1 if is_regression(loss) else 2)
    count = sizes * (len(labels) - 1 if path[0].coef.ndim > 1 else 1)
    supports = -np.log(n + 1) - scipy.special.betaln(n - sizes + 1, sizes + 1)  # log(n choose size)
    return (
        deviance
        + count * (2 if criterion == "aic" else np.log(m))
        + 2 * supports * (criterion == "ebic")
    )
