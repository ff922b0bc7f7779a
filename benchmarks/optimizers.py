"""The optimizers in training loops."""

from argparse import Namespace
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchsparse_l0 as l0

from .kernels import topk_scatter
from .measure import extra_memory, race, table
from .peers import omp
from .problems import Case, paper_data, planted


def closure(_: Namespace) -> None:
    def row(seed: int, backward: bool) -> list[Any]:
        case = Case("", *paper_data(256, 2048, False, seed), 50, False)
        X, y = torch.tensor(case.X).float(), torch.tensor(case.y).float()
        W = nn.Parameter(torch.zeros(2048))
        optimizer, bar = l0.DECOptimizer([W], k=8, s=50), case.objective(omp(case))

        def loss() -> Tensor:
            value = 0.5 * (X @ W - y).square().sum()
            if backward:
                value.backward()
            return value

        history = np.array([optimizer.step(loss).item() for _ in range(300)]) / bar
        first = next(iter(np.flatnonzero(history <= 1)), "never")
        style = "calls `backward`" if backward else "returns its graph"
        return [seed, style, first, history[-1], int((np.diff(history) > 0).sum())]

    header = ["draw", "closure", "steps to OMP's objective", "over OMP's at 300", "rises"]
    table(header, (row(seed, bool(seed % 2)) for seed in range(4)))


def planted_loop(_: Namespace) -> None:
    def error(batch: int | None, scale: float, seed: int) -> float:
        case, truth = planted(600, 1000, 50, 0.1, seed)
        X, y = torch.tensor(case.X).float(), torch.tensor(case.y).float()
        torch.manual_seed(seed)
        W = nn.Parameter(0.02 * seed * torch.randn(1000))
        optimizer = l0.DECOptimizer([W], k=8, s=50)
        for _ in range(2000):
            rows = torch.randint(600, (batch,)) if batch else slice(None)
            optimizer.zero_grad()
            (scale * (X[rows] @ W - y[rows]).square().mean()).backward()
            optimizer.step()
        return float(np.linalg.norm(W.detach().numpy() - truth) / np.linalg.norm(truth))

    settings = [(None, 1.0), (64, 1.0), (None, 1e3), (64, 1e-3)]
    rows = ([b or "full", c, max(error(b, c, seed) for seed in range(2))] for b, c in settings)
    table(["batch", "loss scale", "relative error, worse of two draws"], rows)


def _accuracy(sparsity: float, seed: int, rate: float | None, steps: int = 1000) -> float:
    """DEC with its defaults, or Adam at this rate with cubic pruning over 60% of the steps."""
    torch.manual_seed(seed)
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X, (train, test) = X.float() / 16, torch.randperm(len(y)).split(1300)
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    first, *others = model.parameters()
    optimizer: torch.optim.Optimizer = (
        torch.optim.Adam(model.parameters(), rate)
        if rate
        else l0.DECOptimizer([{"params": [first], "sparsity": sparsity}, {"params": others}])
    )
    for step in range(steps):
        batch, alive = train[torch.randint(len(train), (64,))], first != 0
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
        optimizer.step()
        if rate:
            zeros = round(first.numel() * sparsity * (1 - max(0, 1 - step / (0.6 * steps)) ** 3))
            first.data = l0.hard_threshold(first.data * alive, first.numel() - zeros)
    return 100 * (model(X[test]).argmax(1) == y[test]).float().mean().item()


def digits(_: Namespace) -> None:
    rows = (
        [f"{sparsity:.0%}"]
        + [np.mean([_accuracy(sparsity, seed, r) for seed in range(5)]) for r in (None, 1e-2, 3e-2)]
        for sparsity in (0.95, 0.98)
    )
    table(["zeros", "DEC", "Adam, lr=0.01, pruned gradually", "the same, lr=0.03"], rows)


def _stepper(
    name: str, rows: int, device: str
) -> tuple[Callable[[], object], torch.optim.Optimizer]:
    W = nn.Parameter(torch.randn(rows, 1024, device=device))
    gradients = [torch.randn_like(W) for _ in range(3)]
    kinds = {"SGD": torch.optim.SGD, "Adam": torch.optim.Adam}
    optimizer = (
        kinds[name]([W]) if name in kinds else getattr(l0, f"{name}Optimizer")([W], sparsity=0.9)
    )

    def five_steps() -> None:
        for turn in range(5):
            W.grad = gradients[turn % 3]
            optimizer.step()
            if name == "SGD":
                W.data = topk_scatter(W.data.flatten(), W.numel() // 10).view_as(W)

    return five_steps, optimizer


def step_cost(options: Namespace) -> None:
    def row(rows: int, names: tuple[str, str]) -> list[Any]:
        (ours, optimizer), (theirs, _) = (_stepper(name, rows, options.device) for name in names)
        memory = extra_memory(ours) / 2**20
        mine, other = race(ours, theirs, rounds=5)
        ((weight, state),) = optimizer.state.items()
        copies = sum(v.numel() for v in state.values() if isinstance(v, Tensor)) / weight.numel()
        peer = names[1].replace("SGD", "SGD + `topk` + `scatter`")
        return [
            f"{rows}×1024",
            names[0],
            200 * mine,
            peer,
            200 * other,
            round(copies),
            round(memory),
        ]

    header = ["weight", "optimizer", "ms", "against", "its ms", "copies of state", "extra MiB"]
    table(
        header, (row(*case) for case in product((1024, 10_240), (("IHT", "SGD"), ("DEC", "Adam"))))
    )
