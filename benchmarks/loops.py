"""The README's training loop on real data, in the data's own units."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

import torchsparse_l0 as l0

from .measure import table, timed
from .peers import omp
from .problems import Case, real_cases

_S = 10
_NAMES = ("crime", "wheat", "eyedata", "diabetes64", "riboflavin", "tecator")


def _cases(data: Path) -> Iterator[tuple[str, Case]]:
    """Each set, centred, in three kinds of units."""
    known = {case.name: case for case in real_cases(data) if case.s == _S}
    for case in map(known.__getitem__, _NAMES):
        X, y, best = case.X - case.X.mean(0), case.y - case.y.mean(), case.best_known or np.nan
        yield "standardised", Case(case.name, X / X.std(0), y, _S, False, best)
        yield "y×1000", Case(case.name, X / X.std(0), 1e3 * y, _S, False, 1e6 * best)
        yield "raw", Case(case.name, X, y, _S, False, best)


def _train(optimizer: l0.DECOptimizer, loss: Callable[[], Tensor], steps: int) -> None:
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def _fit(case: Case, steps: int, batch: int | None, seed: int = 0, **settings: Any) -> float:
    """The objective over the best known, at the weights of the last step and with no refit."""
    X, y = torch.tensor(case.X).float(), torch.tensor(case.y).float()
    W, draws = nn.Parameter(torch.zeros(X.shape[1])), torch.Generator().manual_seed(seed)

    def loss() -> Tensor:
        rows = torch.randint(len(y), (batch,), generator=draws) if batch else slice(None)
        return (X[rows] @ W - y[rows]).square().mean()

    _train(l0.DECOptimizer([W], k=8, s=_S, **settings), loss, steps)
    assert W.count_nonzero() <= _S
    return float(0.5 * np.sum((case.X @ W.detach().numpy() - case.y) ** 2) / case.best_known)


def plain_loop(options: Namespace) -> None:
    def row(units: str, case: Case) -> list[Any]:
        (ours, seconds), (adam, other) = (
            timed(_fit, case, 600, None, explore=explore) for explore in (True, False)
        )
        solved = l0.solve(case.X, case.y, s=_S).support
        peers = [case.objective(x) / (case.best_known or np.nan) for x in (omp(case), solved)]
        return [case.name, units, *peers, ours, adam, f"{seconds / other:.1f}"]

    _fit(next(_cases(options.data))[1], 100, None)  # loads the kernels
    header = ["data", "units", "OMP", "`solve`", "the loop", "`explore=False`", "time over that"]
    table(header, (row(*case) for case in _cases(options.data)))


def batch_loop(options: Namespace) -> None:
    def row(units: str, case: Case) -> list[Any]:
        ours, adam = (
            np.array([timed(_fit, case, 2000, 32, seed, explore=explore) for seed in range(3)])
            for explore in (True, False)
        )
        cells = [np.median(ours[:, 0]), ours[:, 0].max(), np.median(adam[:, 0])]
        return [case.name, units, *cells, f"{ours[:, 1].sum() / adam[:, 1].sum():.1f}"]

    header = ["data", "units", "median", "worst", "`explore=False`, median", "time over that"]
    table(header, (row(*case) for case in _cases(options.data)))


def logistic_loop(options: Namespace) -> None:
    arrays = np.load(options.data / "spambase.npz")
    raw, y = torch.tensor(arrays["X"]).float(), torch.tensor(arrays["y"]).float()
    raw = raw - raw.mean(0)
    best = l0.solve(raw.double(), y.double(), s=_S, loss="logistic", fit_intercept=True).objective

    def fit(X: Tensor, steps: int, explore: bool) -> float:
        torch.manual_seed(0)
        model = nn.Linear(X.shape[1], 1)

        def loss() -> Tensor:
            return binary_cross_entropy_with_logits(model(X)[:, 0], y)

        _train(l0.DECOptimizer(l0.param_groups(model, s=_S), explore=explore), loss, steps)
        return len(y) * loss().item() / best

    rows = (
        [units, steps, fit(X, steps, True), fit(X, steps, False)]
        for units, X in (("standardised", raw / raw.std(0)), ("raw", raw))
        for steps in (600, 2000)
    )
    table(["units", "steps", "the loop", "`explore=False`"], rows)
