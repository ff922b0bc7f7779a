"""Pruning one layer."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..backends import BACKENDS, select_kernels
from ..budgets import Budget, check_budget, check_one_budget, check_structure, kept
from ..checks import as_tensor, check_choice, check_count, check_finite, check_number
from .admm import admm
from .polish import block_steps, exchanges
from .scaled import Layer, Problem
from .slices import prune_slices

_QUICK, _THOROUGH = (4, 6), (6, 11)  # levels of ADMM's penalty, and steps at each
_QUICK_REFIT_STEPS, _REFIT_STEPS = 4, 8
_MOVES = 20


@dataclass(frozen=True)
class Settings:
    effort: float = 1
    damping: float | None = None
    backend: str = "auto"
    keep_zeros: bool = False
    group: Any = None

    def __post_init__(self) -> None:
        check_number("effort", self.effort)
        check_choice("backend", self.backend, BACKENDS)
        if self.damping is not None:
            object.__setattr__(
                self, "damping", check_number("damping", self.damping, positive=True)
            )


def read_budget(
    shape: torch.Size,
    scope: str,
    structure: Any = None,
    maps: int = 1,
    span: int = 1,
    **budget: Any,
) -> Budget:
    """The rows of `shape` may be those of several `maps`, which each have their own inputs."""
    check_choice("scope", scope, ("tensor", "row"))
    name = check_one_budget(**budget)
    budget[name] = check_budget(name, budget[name], [shape])
    check_structure(structure, scope, budget["pattern"])
    if structure:
        count = shape[0] if structure == "outputs" else maps * shape[1] // span
        return Budget(kept(budget, count), budget["lam"] or 0.0, structure=structure, span=span)
    width = (
        budget["pattern"][1]
        if name == "pattern"
        else shape[1]
        if scope == "row" or name == "lam"
        else None
    )
    return Budget(kept(budget, width or shape.numel()), budget["lam"] or 0.0, width=width)


@torch.no_grad()
def prune_layer(
    W: Any,
    gram: Any,
    *,
    sparsity: float | None = None,
    s: int | None = None,
    pattern: tuple[int, int] | None = None,
    lam: float | None = None,
    scope: str = "tensor",
    effort: float = 1,
    damping: float | None = None,
    samples: int | None = None,
    keep_zeros: bool = False,
    backend: str = "auto",
    process_group: Any = None,
    structure: str | None = None,
) -> Any:
    """A sparse Z with the least reconstruction error ½‖X·Zᵀ − X·Wᵀ‖², given gram = XᵀX.

    Args:
        W, gram: The weights, (outputs, inputs), and XᵀX. They are not modified.
        sparsity, s, pattern, lam: The budget; give one.
        scope: Whether it covers the "tensor" or each "row".
        structure: "inputs" makes the budget count whole columns of W, and "outputs" whole rows.
        effort: 0 is a short ADMM run and a refit. Each further unit, rounded up, is a longer run
            and DEC's block steps. More effort never gives a higher error.
        damping: A pull toward W, as a share of the Gram matrix's mean diagonal. It keeps the
            weights moderate where the inputs say little. The default is 0.001.
        samples: The number of rows of X, in place of `damping`. The damping is then chosen from
            it, for the least error on inputs that X does not hold.
        keep_zeros: Whether W's zeros must stay zeros.
        backend: "auto", "triton", "cpu" or "torch".
        process_group: Ranks that share the rows. All must pass the same arguments.

    Returns:
        Z, which is like W.

    Example:
        >>> gram = torch.diag(torch.tensor([100.0, 1.0]))  # the first input is much the larger
        >>> prune_layer(torch.tensor([[1.0, 2.0]]), gram, s=1)
        tensor([[1., 0.]])
    """
    weights, matrix = as_tensor("W", W).detach(), as_tensor("gram", gram).detach()
    if (
        weights.dim() != 2
        or matrix.shape != (weights.shape[1],) * 2
        or not weights.is_floating_point()
    ):
        raise ValueError(
            f"W has shape {tuple(weights.shape)} and gram has {tuple(matrix.shape)}; they must "
            "be (outputs, inputs) and (inputs, inputs), of floats."
        )
    budget = read_budget(
        weights.shape, scope, structure, s=s, lam=lam, sparsity=sparsity, pattern=pattern
    )
    settings = Settings(effort, damping, backend, keep_zeros, process_group)
    if samples is not None:
        samples = check_count("samples", samples, 1)
        if damping is not None:
            raise ValueError(f"Give damping={damping} or samples={samples}, which chooses it.")
    select_kernels(backend, weights.device)
    check_finite("W", weights)
    check_finite("gram", matrix)
    if within(weights, budget):
        result = weights.clone()
    else:
        result = solve(Problem(weights, matrix, budget, samples), settings)
    return result if isinstance(W, Tensor) else result.numpy()


def within(W: Tensor, budget: Budget) -> bool:
    """Whether there is nothing to prune. W is one map, or several."""
    if budget.structure:
        used = (W != 0).any(-1 if budget.structure == "outputs" else -2)
        used = (
            used.unflatten(-1, (-1, budget.span)).any(-1) if budget.structure == "inputs" else used
        )
        return not budget.lam and int(used.sum()) <= budget.s
    counts = W.reshape(-1, budget.width).count_nonzero(1) if budget.width else W.count_nonzero()
    return not budget.lam and bool((counts <= budget.s).all())


def solve(problem: Problem, settings: Settings) -> Tensor:
    W = problem.W
    if problem.budget.s == 0:
        return torch.zeros_like(W)
    kernels = select_kernels(settings.backend, W.device)
    with torch.autocast(W.device.type, enabled=False):
        layer = Layer(problem, settings.damping, settings.keep_zeros, kernels, settings.group)
        prune = prune_slices if problem.budget.structure else _prune
        return _restore(layer, prune(layer, math.ceil(settings.effort)), W)


def narrowed(Z: Tensor, dtype: torch.dtype) -> Tensor:
    """Z in this dtype, where a kept weight stays finite and nonzero."""
    limits = torch.finfo(dtype)
    return Z.abs().clamp_(limits.tiny, limits.max).mul_(Z.sign()).add_(0.0).to(dtype)


def _prune(layer: Layer, rounds: int) -> Tensor:
    Z = layer.refit(admm(layer, layer.select(layer.W), *_QUICK), _QUICK_REFIT_STEPS)
    Z = layer.better(Z, layer.select(layer.W), same_counts=False)
    for number in range(rounds):
        levels, steps = _THOROUGH
        Z = layer.better(
            layer.refit(admm(layer, Z, levels + number % 4, steps), _REFIT_STEPS), Z, False
        )
        if len(Z):
            polished = layer.refit(block_steps(layer, Z, number), _REFIT_STEPS)
            Z = layer.better(exchanges(layer, polished, _MOVES), Z, same_counts=True)
    return Z


def _restore(layer: Layer, Z: Tensor, W: Tensor) -> Tensor:
    """All ranks' rows, in W's units and dtype."""
    return narrowed(layer.everyones(Z.to(layer.wide).div_(layer.rows).div_(layer.columns)), W.dtype)
