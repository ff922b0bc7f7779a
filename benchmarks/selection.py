"""Paths, cross-validation and the command line."""

import contextlib
import io
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import StandardScaler

import torchsparse_l0 as l0
from torchsparse_l0.cli import main

from .measure import extra_memory, geometric_mean, table, timed
from .problems import planted, real_cases

Fit = tuple[np.ndarray, float]


def path(_: Namespace) -> None:
    """abess returns one model for a list of sizes: it is timed on the list, and scored by size."""
    from abess import LinearRegression

    case, sizes = planted(2000, 20_000, 50, 1.0, 0)[0], list(range(61))
    y = case.y * 1000 / case.y.std()
    l0.solve(case.X[:, :99], y, s=3)
    results, ours = timed(l0.solve_path, case.X, case.y, s=sizes, effort=0)
    theirs = timed(
        LinearRegression(support_size=sizes, fit_intercept=False, thread=0).fit, case.X, y
    )[1]
    case.s, ratios = 60, []
    for s in sizes[5::11]:
        model = LinearRegression(support_size=[s], fit_intercept=False, thread=0).fit(case.X, y)
        ratios.append(
            case.objective(results[s].support) / case.objective(np.flatnonzero(model.coef_))
        )
    header = [
        "seconds",
        "abess's",
        "speed-up",
        f"worst objective over abess's at s = {sizes[5::11]}",
    ]
    table(header, [[ours, theirs, theirs / ours, max(ratios)]])


def _ours(X: np.ndarray, y: np.ndarray, **settings: Any) -> Fit:
    model = l0.L0RegressorCV(**settings).fit(X, y)
    return model.coef_, model.intercept_


def _abess(X: np.ndarray, y: np.ndarray) -> Fit:
    from abess import LinearRegression

    scale, sizes = 1000 / y.std(), range(min(X.shape[1], len(y) // 2, 40) + 1)
    model = LinearRegression(support_size=sizes, cv=5, thread=0).fit(X, y * scale)
    return model.coef_ / scale, model.intercept_ / scale


def _l0learn(seed: int, X: np.ndarray, y: np.ndarray) -> Fit:
    import fastsparsegams

    # Its cross-validation errors are far off unless the data is centred.
    fit = fastsparsegams.cvfit(
        np.array(X - X.mean(0), order="F"),
        y - y.mean(),
        num_folds=5,
        seed=seed,
        max_support_size=min(X.shape[1], 100),
    )
    coef = fit.coeffs[0][:, int(np.argmin(fit.cv_means[0]))].toarray().ravel()
    return coef, y.mean() - X.mean(0) @ coef


def _apart(*arguments: Any) -> Fit:
    """fastsparsegams 0.2.0 sometimes crashes, so it runs in a child, on new folds if need be."""
    for seed in range(1, 21):
        with (
            contextlib.suppress(BrokenExecutor),
            ProcessPoolExecutor(1, get_context("fork")) as child,
        ):
            return child.submit(_l0learn, seed, *arguments).result()
    raise RuntimeError("fastsparsegams crashed twenty times.")


def _lasso(X: np.ndarray, y: np.ndarray) -> Fit:
    scaler = StandardScaler().fit(X)
    with warnings.catch_warnings(action="ignore"):
        model = LassoCV(alphas=30, eps=1e-2 if X.shape[1] > len(y) else 1e-3).fit(
            scaler.transform(X), y
        )
    coef = model.coef_ / scaler.scale_
    return coef, model.intercept_ - scaler.mean_ @ coef


METHODS: dict[str, Any] = {
    "ours": _ours,
    "abess": _abess,
    "L0Learn": _apart,
    "`LassoCV`": _lasso,
}


def validated(options: Namespace) -> None:
    """Held-out error as a share of the variance, with the model's size, on four 75/25 splits."""
    errors = []

    def row(case: Any) -> list[Any]:
        def score(method: Callable[..., Fit], seed: int) -> list[float]:
            test = np.random.default_rng(seed).permutation(len(case.y)) < len(case.y) // 4
            coef, intercept = method(case.X[~test], case.y[~test])
            misfit = case.X[test] @ coef + intercept - case.y[test]
            return [np.mean(misfit**2) / case.y.var(), float(np.count_nonzero(coef))]

        means = [
            np.mean([score(method, seed) for seed in range(4)], 0) for method in METHODS.values()
        ]
        errors.append([mean[0] for mean in means])
        return [case.name, *(f"{error:.3f} ({size:.0f})" for error, size in means)]

    table(["data", *METHODS], (row(case) for case in real_cases(options.data) if case.s == 10))
    print("Geometric means:", geometric_mean(errors).round(4), "\n")


def support_f1(_: Namespace) -> None:
    """200×1000 with 10 equal, evenly spaced true weights; the mean of five draws."""

    def f1(rho: float, ratio: float, seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        X, truth = rng.standard_normal((200, 1000)), np.arange(1000) % 100 == 50
        for j in range(1, 1000):
            X[:, j] = rho * X[:, j - 1] + (1 - rho**2) ** 0.5 * X[:, j]
        y = X @ truth + rng.normal(0, (10 / ratio) ** 0.5, 200)
        chosen = (method(X, y)[0] != 0 for method in METHODS.values())
        return [2 * (found & truth).sum() / (found.sum() + 10) for found in chosen]

    rows = (
        [*pair, *np.mean([f1(*pair, seed) for seed in range(5)], 0).round(2)]
        for pair in product((0.35, 0.8), (1, 6))
    )
    table(["correlation", "signal to noise", *METHODS], rows)


def csv_scaling(_: Namespace) -> None:
    def row(thousands: int, folder: str) -> list[Any]:
        case, file, text = planted(1000, 49, 7, 1.0, 0)[0], Path(folder, "data.csv"), io.StringIO()
        np.savetxt(text, np.c_[case.X, case.y], "%.6f", ",")
        file.write_text(
            ",".join([*(f"x{j}" for j in range(49)), "y\n"]) + text.getvalue() * thousands
        )
        with contextlib.redirect_stdout(io.StringIO()):
            memory, seconds = timed(
                extra_memory, lambda: main(["fit", str(file), "--target", "y", "-s", "7"])
            )
        return [f"{1000 * thousands:,}×50", seconds, round(memory / 2**20)]

    with tempfile.TemporaryDirectory() as folder:
        row(1, folder)
        table(
            ["file", "seconds", "extra MiB"], (row(thousands, folder) for thousands in (100, 1000))
        )
