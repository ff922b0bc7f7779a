"""The regression problems that the benchmarks share."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse


@dataclass
class Case:
    name: str
    X: np.ndarray
    y: np.ndarray
    s: int
    intercept: bool
    best_known: float | None = None

    def refit(self, support: np.ndarray) -> tuple[np.ndarray, float]:
        """Least-squares coefficients on the support, and the intercept."""
        A = self.X[:, support]
        means, offset = A.mean(0) * self.intercept, self.y.mean() * self.intercept
        coef = np.linalg.lstsq(A - means, self.y - offset, rcond=None)[0]
        return coef, offset - means @ coef

    def objective(self, support: np.ndarray) -> float:
        """Half the residual sum of squares after a refit. Every method is scored by this."""
        if len(support) > self.s:
            raise AssertionError(f"{len(support)} columns exceed the budget of {self.s}")
        coef, intercept = self.refit(support)
        return 0.5 * float(np.sum((self.X[:, support] @ coef + intercept - self.y) ** 2))


def real_cases(data: Path) -> Iterator[Case]:
    for entry in json.loads((data / "best_known.json").read_text()):
        arrays = np.load(data / f"{entry['data']}.npz")
        X, y = (np.ascontiguousarray(arrays[key], dtype=float) for key in "Xy")
        yield Case(entry["data"], X, y, entry["s"], True, entry["best_known"])


def paper_data(m: int, n: int, corrupted: bool, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The DEC paper's generator: 100 true weights, noise 10, and optionally 2% of X times 100."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n))
    if corrupted:
        X.flat[rng.choice(m * n, round(0.02 * m * n), replace=False)] *= 100
    w = np.zeros(n)
    w[rng.choice(n, 100, replace=False)] = rng.standard_normal(100)
    return X, X @ w + 10 * rng.standard_normal(m)


def paper_cases() -> Iterator[Case]:
    for corrupted in (False, True):
        for n in (1024, 2048):
            X, y = paper_data(256, n, corrupted)
            for s in (8, 23, 50):
                yield Case(f"{'corrupted' if corrupted else 'random'} 256×{n}", X, y, s, False)


def planted(m: int, n: int, s: int, noise: float, seed: int) -> tuple[Case, np.ndarray]:
    """Gaussian X with s true weights of size 1 to 2. Returns the case and those weights."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n))
    w = np.zeros(n)
    w[rng.choice(n, s, replace=False)] = rng.uniform(1, 2, s) * rng.choice([-1, 1], s)
    return Case(f"{m}×{n}", X, X @ w + noise * rng.standard_normal(m), s, False), w


def neighbours(rho: float, ratio: float, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """200×1000, neighbours correlated rho. Returns X, y and a mask of 10 equal true weights."""
    rng = np.random.default_rng(seed)
    X, truth = rng.standard_normal((200, 1000)), np.arange(1000) % 100 == 50
    for j in range(1, 1000):
        X[:, j] = rho * X[:, j - 1] + (1 - rho**2) ** 0.5 * X[:, j]
    return X, X @ truth + rng.normal(0, (10 / ratio) ** 0.5, 200), truth


def sparse_data(data: Path, name: str) -> tuple[Any, np.ndarray]:
    return scipy.sparse.load_npz(data / f"{name}.X.npz"), np.load(data / f"{name}.y.npy")
