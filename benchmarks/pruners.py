"""One-shot pruning baselines, written from their papers. Each takes (W, gram) and a budget."""

import torch
from torch import Tensor

Pattern = tuple[int, int] | None


def _smallest(
    scores: Tensor, sparsity: float | None, pattern: Pattern, by_rows: bool = False
) -> Tensor:
    """A mask of the weights to drop."""
    groups = scores.reshape(
        -1, pattern[1] if pattern else scores.shape[1] if by_rows else scores.numel()
    )
    count = pattern[1] - pattern[0] if pattern else round((sparsity or 0) * groups.shape[1])
    dropped = groups.topk(count, largest=False, sorted=False).indices
    return torch.zeros_like(groups, dtype=torch.bool).scatter_(1, dropped, True).view(scores.shape)


def magnitude(
    W: Tensor, gram: Tensor, sparsity: float | None = None, pattern: Pattern = None
) -> Tensor:
    return W.masked_fill(_smallest(W.abs(), sparsity, pattern), 0)


def wanda(
    W: Tensor, gram: Tensor, sparsity: float | None = None, pattern: Pattern = None
) -> Tensor:
    """Sun and others: rank by |weight| times the input's norm, within each row."""
    return W.masked_fill(_smallest(W.abs() * gram.diagonal().sqrt(), sparsity, pattern, True), 0)


def sparsegpt(
    W: Tensor,
    gram: Tensor,
    sparsity: float | None = None,
    pattern: Pattern = None,
    block: int = 128,
) -> Tensor:
    """Frantar and Alistarh: fix columns from left to right, and let the later ones compensate."""
    Z, H = W.clone(), gram.to(W.dtype, copy=True)
    H.diagonal().add_(0.01 * H.diagonal().mean())
    U = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(H)), upper=True)
    span = pattern[1] if pattern else block
    for left in range(0, Z.shape[1], block):
        own = slice(left, left + block)
        columns, local = Z[:, own].T.contiguous(), U[own, own]
        errors = torch.zeros_like(columns)
        for j in range(len(columns)):
            if j % span == 0:
                scores = (columns[j : j + span].T / local.diagonal()[j : j + span]).square()
                dropped = _smallest(scores, sparsity, pattern).T
            errors[j] = columns[j] * dropped[j % span] / local[j, j]
            columns[j].masked_fill_(dropped[j % span], 0)
            columns[j + 1 :].addr_(local[j, j + 1 :], errors[j], alpha=-1)
        Z[:, own] = columns.T
        Z[:, left + block :] -= errors.T @ U[own, left + block :]
    return Z


BASELINES = {"magnitude": magnitude, "Wanda": wanda, "SparseGPT": sparsegpt}
