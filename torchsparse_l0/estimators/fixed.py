"""Estimators with a given budget."""

from typing import Any

import numpy as np

from ..solvers.result import Result
from ..solvers.solve import solve
from .base import Classification, Regression, SparseModel
from .selection import seed_from

_DEFAULT_S = 5


class FixedBudget(SparseModel):
    def _fit(self, X: Any, y: np.ndarray, loss: str, weight: np.ndarray, groups: Any) -> Result:
        settings = {**self.get_params(), "loss": loss, "sample_weight": weight, "progress": False}
        if settings["s"] is None and settings["lam"] is None:
            settings["s"] = _DEFAULT_S
        return solve(X, y, seed=seed_from(settings.pop("random_state")), **settings)


class L0Regressor(Regression, FixedBudget):
    """Best-subset regression with `s` features, by default 5, or a price `lam` for each.

    The arguments are those of `solve`; `loss` is "squared" or "poisson". Fitting sets `coef_`,
    `intercept_`, `support_` and `result_`. `transform` keeps the chosen features.
    """

    def __init__(
        self,
        s: int | None = None,
        *,
        lam: float | None = None,
        ridge: float = 0.0,
        loss: str = "squared",
        fit_intercept: bool = True,
        method: str = "dec",
        effort: float = 1,
        time_limit: float | None = None,
        lower: Any = None,
        upper: Any = None,
        keep: Any = None,
        random_state: Any = 0,
    ) -> None:
        self._store(locals())


class L0Classifier(Classification, FixedBudget):
    """Best-subset logistic regression, for two or more classes with any labels.

    A feature is in or out for all classes. The default ridge is scikit-learn's C=1, which keeps
    the weights finite on separable classes. Otherwise it is as `L0Regressor`.
    """

    def __init__(
        self,
        s: int | None = None,
        *,
        lam: float | None = None,
        ridge: float = 1.0,
        fit_intercept: bool = True,
        method: str = "dec",
        effort: float = 1,
        time_limit: float | None = None,
        lower: Any = None,
        upper: Any = None,
        keep: Any = None,
        random_state: Any = 0,
    ) -> None:
        self._store(locals())
