"""Losses that compare each row's prediction η with its target. A new loss is one class here."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_FAINT = -75.0  # the logarithm of a probability or a mean that no sum in float64 can show


def _refuse(y: Tensor, bad: Tensor, rule: str) -> None:
    if bad.any():
        row = int(bad.nonzero()[0])
        raise ValueError(f"y[{row}] is {y[row].item()}; {rule}.")


class Loss:
    """η is (..., m), or (..., classes, m)."""

    name: str
    classes = 1
    convex = True
    nonnegative = True
    max_curvature: float | None = None
    without_minimiser: str | None = None  # the stop reason, if the loss can keep falling

    def prepare(self, y: Tensor) -> Tensor:
        """Check the targets, and put them in the form that the other methods take."""
        return y

    def total(self, eta: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        return self.value(eta, y) @ weight

    def value(self, eta: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative in η, and the second or a stand-in that is not negative."""
        raise NotImplementedError

    def is_dual_feasible(self, eta: Tensor, move: Tensor, y: Tensor) -> Tensor | None:
        """For each row, whether first + second·move is a slope that the loss has somewhere.

        If that holds in all rows for a Newton step, those slopes are a point of the dual problem.
        Its gap is a sum of Kullback–Leibler divergences, each at most second·move², so the Newton
        decrement bounds it. A loss that returns None never supports a proof.
        """
        return None

    def offset(self, y: Tensor) -> Tensor:
        """What the documented loss adds to `value` in each row."""
        return torch.zeros_like(y)


class Squared(Loss):
    name, max_curvature = "squared", 1.0

    def value(self, eta: Tensor, y: Tensor) -> Tensor:
        return 0.5 * (eta - y).square()

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return eta - y, torch.ones_like(eta)

    def is_dual_feasible(self, eta: Tensor, move: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(eta, dtype=torch.bool)


class Logistic(Loss):
    """log(1 + exp(η)) − y·η for labels 0 and 1. Targets are kept as signs."""

    name, max_curvature, without_minimiser = "logistic", 0.25, "separable"

    def prepare(self, y: Tensor) -> Tensor:
        low = -1 if y.min() < 0 else 0
        _refuse(y, (y != 1) & (y != low), "logistic loss needs labels 0 and 1, or -1 and 1")
        return torch.where(y > 0, 1, -1).to(y)

    def value(self, eta: Tensor, y: Tensor) -> Tensor:
        margin = eta * y
        return margin.abs().neg_().exp_().log1p_().sub_(margin.clamp_(max=0))

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        wrong = (eta * -y).sigmoid_()
        return wrong * -y, torch.addcmul(wrong, wrong, wrong, value=-1)

    def is_dual_feasible(self, eta: Tensor, move: Tensor, y: Tensor) -> Tensor:
        favoured = (eta * move.sign()).sigmoid_()  # the class that the move makes more likely
        return (favoured * move.abs() <= 1) | (eta * y > -_FAINT)


class Poisson(Loss):
    """exp(η) − y·η. Searches see it less its minimum, so that tolerances follow the misfit."""

    name, without_minimiser = "poisson", "unbounded"

    def prepare(self, y: Tensor) -> Tensor:
        _refuse(y, y < 0, "Poisson loss needs counts that are not negative")
        return y

    def value(self, eta: Tensor, y: Tensor) -> Tensor:
        excess = eta - torch.where(y > 0, y, 1).log()
        return torch.where(y > 0, y * (excess.expm1() - excess), eta.exp())

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        mean = eta.exp()
        return mean - y, mean

    def is_dual_feasible(self, eta: Tensor, move: Tensor, y: Tensor) -> Tensor:
        return (move >= -1) | ((eta < _FAINT) & (y == 0))

    def offset(self, y: Tensor) -> Tensor:
        return y - torch.xlogy(y, y)


class Multinomial(Loss):
    """The softmax cross-entropy. Classes are the distinct labels, in increasing order."""

    name, max_curvature, without_minimiser = "multinomial", 0.5, "separable"

    def prepare(self, y: Tensor) -> Tensor:
        _refuse(y, y != y.round(), "multinomial loss needs whole-number labels")
        labels = y.unique()
        if len(labels) < 2:
            raise ValueError(f"Every label is {labels.item()}; multinomial loss needs two classes.")
        self.classes = len(labels)
        return (labels[:, None] == y).to(y)

    def value(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta - (eta * y).sum(-2, keepdim=True)).logsumexp(-2)

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The second result is p; a row's Hessian is diag(p) − ppᵀ."""
        p = eta.softmax(-2)
        return p - y, p

    def is_dual_feasible(self, eta: Tensor, move: Tensor, y: Tensor) -> Tensor:
        log_p = eta.log_softmax(-2)
        relative = move - (log_p.exp() * move).sum(-2, keepdim=True)
        return ((relative >= -1) | ((log_p < _FAINT) & (y == 0))).all(-2)

    def offset(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y[0])


class Measurements(Loss):
    """(η² − y)²."""

    name, convex = "quadratic_measurements", False

    def value(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta.square() - y).square()

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        misfit = eta.square() - y
        return 4 * eta * misfit, 8 * eta.square() + 4 * misfit.abs()


def derivative(output: Tensor, x: Tensor, direction: Tensor | None = None) -> Tensor:
    """A gradient that keeps its graph, and is zero where the output does not depend on x."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(output, x, direction, create_graph=True, materialize_grads=True)[0]


class Custom(Loss):
    """The user's function(prediction, y), which gives one loss per row or their sum."""

    name, convex, nonnegative = "a custom loss", False, False

    def __init__(self, function: Callable[[Tensor, Tensor], Any], weighted: bool) -> None:
        self._function, self._weighted = function, weighted

    def prepare(self, y: Tensor) -> Tensor:
        with torch.enable_grad():
            out = self._function(torch.zeros_like(y, requires_grad=True), y)
        if not getattr(out, "requires_grad", False) or out.shape not in ((), y.shape):
            raise ValueError(
                "loss(prediction, y) must return a differentiable tensor: one loss per row, or "
                "their sum."
            )
        if self._weighted and out.shape == ():
            raise ValueError(
                "With sample_weight, loss(prediction, y) must return one loss per row."
            )
        return y

    def total(self, eta: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        outs = (self._function(row, y) for row in eta.reshape(-1, len(y)))
        return torch.stack([out @ weight if out.dim() else out for out in outs]).view(
            eta.shape[:-1]
        )

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = eta.detach().requires_grad_()
            first = derivative(self.total(point, y, torch.ones_like(y)).sum(), point)
            try:
                second = derivative(first.sum(), point).detach().abs()
            except RuntimeError:  # it may be differentiable only once
                second = torch.zeros_like(eta)
        # Where the loss is straight, as in the tails of Huber's, take the curvature of a parabola
        # with the same slope that bottoms out at the target.
        distance = (eta - y).abs()
        gap = distance.clamp(min=1e-6 * distance.mean() + torch.finfo(eta.dtype).tiny)
        return first.detach(), torch.where(second > 0, second, first.detach().abs() / gap)


LOSSES = {loss.name: loss for loss in (Squared, Logistic, Poisson, Multinomial, Measurements)}
