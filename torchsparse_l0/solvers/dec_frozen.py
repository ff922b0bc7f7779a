"""Algorithm 1 of Yuan, Shen and Zheng, A Block Decomposition Algorithm for Sparse Optimization."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor

from ..problem.budget import Budget
from ..problem.least_squares import LeastSquares
from .run import Iterate, Outcome, Run


def frozen_dec(
    problem: LeastSquares,
    budget: Budget,
    init: Tensor | None,
    run: Run,
    *,
    n_random: int = 10,
    n_greedy: int = 2,
    theta: float = 1e-3,
    tol: float = 1e-5,
    window: int = 50,
    max_iter: int = 1000,
) -> Outcome:
    """Minimise F(z) + ½θ‖z − w‖² exactly over a working set, with all else frozen.

    It stops when the relative decrease of F averages at most `tol` over the last `window`
    iterations. As in the paper, θ and the start, 10⁻⁷ times a normal draw, are in the data's units.
    """
    n, device = problem.n, problem.device
    n_greedy = min(n_greedy, n)
    k = min(n_random + n_greedy, n)
    norm = problem.norm * problem.usable
    damping = theta * torch.eye(k, dtype=problem.dtype, device=device)

    def iterates() -> Iterator[Iterate]:
        w = torch.as_tensor(1e-7 * run.rng.standard_normal(n)).to(norm) if init is None else init
        w = w * problem.usable if budget.lam else budget.prox(w * problem.usable, 1.0, run.kernels)
        loss, gradient = problem.loss_and_gradient(w)
        value, converged = loss + budget.penalty(w), loss.new_zeros(())
        decreases: deque[Tensor] = deque(maxlen=window)
        while True:
            yield Iterate(w, value, converged)
            greedy = _greedy(w, gradient, norm, n_greedy)
            drawn = torch.as_tensor(run.rng.choice(n, k, replace=False), device=device)
            fresh = (drawn[:, None] == greedy).sum(1).argsort(stable=True)[: k - n_greedy]
            block = torch.cat([greedy, drawn[fresh]])
            Q = problem.gram(block) * norm[block] * norm[block, None] + damping
            room = budget.s - torch.count_nonzero(w) + torch.count_nonzero(w[block])
            side = Q @ w[block] - gradient[block]
            floor = 4 * k * torch.finfo(Q.dtype).eps
            z = run.kernels.best_support(Q[None], side[None], room[None], budget.lam, floor)
            w = w.index_copy(0, block, z[0])
            loss, gradient = problem.loss_and_gradient(w)
            previous, value = value, loss + budget.penalty(w)
            decreases.append(torch.where(previous != 0, (previous - value) / previous.abs(), 0))
            converged = torch.stack(list(decreases)).mean() <= tol

    return run.follow(iterates(), max_iter)


def _greedy(w: Tensor, gradient: Tensor, norm: Tensor, count: int) -> Tensor:
    """In turn, the zero that gains most by moving alone, and the nonzero cheapest to zero."""
    entering = torch.where(norm > 0, -0.5 * (gradient / norm).square(), 0)
    leaving = 0.5 * (norm * w).square() - w * gradient
    scores = torch.stack([entering.where(w == 0, torch.inf), leaving.where(w != 0, torch.inf)], 1)
    ranked = scores.sort(dim=0, stable=True)
    missing = ranked.values[:count].flatten().isinf()
    return ranked.indices[:count].flatten()[missing.to(torch.int8).argsort(stable=True)[:count]]
