"""What the linear estimators share: reading data, predicting, and selecting features."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.special
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    _check_sample_weight,
    check_is_fitted,
    validate_data,
)

from ..budgets import kept_mask
from ..checks import check_choice, check_count, check_number
from ..designs.sparse_design import from_torch
from ..objectives.losses import LOSSES
from ..solvers.result import Result
from .storage import Versioned

DATA: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": np.float64}


def readable(values: Any) -> Any:
    """A tensor on any device as scikit-learn takes it. Anything else stays as it is."""
    if not isinstance(values, torch.Tensor):
        return values
    values = values.detach().cpu()
    values = values.float() if values.dtype == torch.bfloat16 else values
    return values.numpy(force=True) if values.layout == torch.strided else from_torch(values)


def is_regression(loss: str) -> bool:
    return getattr(LOSSES[loss], "mean", None) is not None


def log_probabilities(eta: np.ndarray) -> np.ndarray:
    """From one column of log-odds, or from one score per class."""
    return scipy.special.log_softmax(
        np.c_[np.zeros(len(eta)), eta] if eta.ndim == 1 else eta, axis=1
    )


class SparseModel(Versioned, SelectorMixin, BaseEstimator):
    """A subclass gives `_fit`; `Regression` or `Classification` gives the rest."""

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep the constructor's arguments as attributes, untouched, as scikit-learn requires."""
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Any:
        """Rows of one of the `groups` stay together in folds and resamples. If this raises, an
        earlier fit stands.
        """
        before = dict(vars(self))
        X, y, sample_weight, groups = map(readable, (X, y, sample_weight, groups))
        try:
            X, y = validate_data(self, X, y, y_numeric=isinstance(self, RegressorMixin), **DATA)
            weight = _check_sample_weight(
                sample_weight, X, dtype=np.float64, ensure_non_negative=True
            )
            if groups is not None and np.shape(groups := np.asarray(groups)) != y.shape:
                raise ValueError(
                    f"groups has the shape {groups.shape}, but there are {len(y)} rows."
                )
            check_count("n_resamples", self.n_resamples)
            self.__dict__.pop("selection_frequency_", None)
            self.result_ = self._fit(X, *self._targets(y), weight, groups)
        except BaseException:
            self.__dict__ = before
            raise
        self.coef_, self.intercept_ = self._shaped(self.result_.coef, self.result_.intercept)
        self.support_, self.n_iter_ = self.result_.support, max(1, self.result_.n_iter)
        return self

    def _fit(self, X: Any, y: np.ndarray, loss: str, weight: np.ndarray, groups: Any) -> Result:
        raise NotImplementedError

    def _kept(self) -> np.ndarray:
        """The places of the features that `keep` gives by place, by name or as a mask."""
        keep, names = self.keep, list(getattr(self, "feature_names_in_", ()))
        if isinstance(keep, str | set | frozenset):
            keep = [keep] if isinstance(keep, str) else list(keep)
        if np.ndim(keep := readable(keep)) == 1 and any(isinstance(x, str) for x in keep):
            if unknown := [x for x in keep if isinstance(x, str) and x not in names]:
                cause = "X has no such column" if names else "X has no names; pass a data frame"
                raise ValueError(f"keep names {str(unknown[0])!r}, but {cause}.")
            keep = [names.index(x) if isinstance(x, str) else x for x in keep]
        return np.flatnonzero(kept_mask(keep, torch.empty(self.n_features_in_, device="cpu")))

    def _weighted(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return weight

    def _targets(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """The targets and the loss, as `solve` takes them."""
        raise NotImplementedError

    def _shaped(self, coef: np.ndarray, intercept: Any) -> tuple[np.ndarray, Any]:
        return coef, float(intercept)

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return (
            validate_data(self, readable(X), reset=False, **DATA) @ self.coef_.T + self.intercept_
        )

    def transform(self, X: Any) -> Any:
        """The chosen features of X."""
        return super().transform(readable(X))

    def inverse_transform(self, X: Any) -> Any:
        """X with columns of zeros in the places of the features that were not chosen."""
        return super().inverse_transform(readable(X))

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return np.isin(np.arange(self.n_features_in_), self.support_)


class Regression(RegressorMixin, SparseModel):
    loss: str

    def _targets(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        check_choice("loss", self.loss, [name for name in LOSSES if is_regression(name)])
        return y.astype(np.float64), self.loss

    def predict(self, X: Any) -> np.ndarray:
        """The expected target of each row."""
        eta = self._linear(X)
        return LOSSES[self.loss].mean(eta)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The R² of the predictions."""
        return super().score(X, readable(y), readable(sample_weight))


class Classification(ClassifierMixin, SparseModel):
    def _targets(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}; it needs at least two.")
        return codes, "logistic" if len(self.classes_) == 2 else "multinomial"

    def _weighted(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """With `class_weight`, as in scikit-learn."""
        given, labels = self.class_weight, self.classes_.tolist()
        if given is None:
            return weight
        if not isinstance(given, Mapping):
            check_choice("class_weight", given, ["balanced"])
            totals = np.bincount(y, weight)
            return weight * totals.sum() / np.count_nonzero(totals) / np.where(totals, totals, 1)[y]
        # A fold may lack a class, so only a dict that also misses one is taken for a mistake.
        if (unknown := [x for x in given if x not in labels]) and any(
            x not in given for x in labels
        ):
            raise ValueError(f"class_weight names {unknown[0]!r}, but the classes are {labels}.")
        return weight * np.array([check_number("class_weight", given.get(x, 1)) for x in labels])[y]

    def _shaped(self, coef: np.ndarray, intercept: Any) -> tuple[np.ndarray, Any]:
        return np.atleast_2d(coef.T), np.atleast_1d(intercept)

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second of two classes, or else a score for each class."""
        eta = self._linear(X)
        return eta[:, 0] if eta.shape[1] == 1 else eta

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return log_probabilities(self.decision_function(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities, (rows, classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the rows that are predicted right."""
        return super().score(X, readable(y), readable(sample_weight))
