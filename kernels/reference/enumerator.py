"""The support enumerator in plain PyTorch."""

import torch
from torch import Tensor

from ..common import TIE_BREAK

_MAX_ENTRIES = 1 << 21  # a level with more numbers than this is searched in two halves


def best_support(Q: Tensor, c: Tensor, budget: Tensor, lam: float, floor: float) -> Tensor:
    """argmin of ½zᵀQz − cᵀz + lam·‖z‖₀ with ‖z‖₀ ≤ budget, over all 2^k supports.

    Q is (batch, k, k) and symmetric, c is (batch, k), both in the device's widest type, and
    `budget` is (batch,) int64. Supports form a binary tree: taking variable i lowers the value by
    cᵢ²/2Qᵢᵢ and leaves a Schur complement, which all supports with that prefix share. A support
    is skipped if a pivot is at most `floor` times its diagonal entry, since the support without
    that variable spans as much. Among equal values the lowest bit mask wins.
    """
    floors = floor * Q.diagonal(dim1=1, dim2=2).abs()
    system = torch.cat([Q, c[..., None]], 2)[:, None]
    room = budget[:, None]
    _, mask = _search(system, c.new_zeros(room.shape), room, torch.zeros_like(room), floors, lam)
    chosen = (mask >> torch.arange(c.shape[1], device=c.device)) & 1
    return solve_on_support(Q, c, chosen.bool())


def _search(
    system: Tensor, value: Tensor, room: Tensor, mask: Tensor, floors: Tensor, lam: float
) -> tuple[Tensor, Tensor]:
    """Best (value, mask) below the given nodes. `system` is [Q | c], (batch, nodes, m, m + 1)."""
    remaining = system.shape[2]
    if remaining == 0:
        return _lowest(value, mask)
    if system.numel() > _MAX_ENTRIES and value.shape[1] > 1:
        halves = zip(*(t.chunk(2, 1) for t in (system, value, room, mask)), strict=True)
        values, masks = zip(
            *(_search(a, b, c, d, floors, lam) for a, b, c, d in halves), strict=True
        )
        return _lowest(torch.cat(values, 1), torch.cat(masks, 1))
    i = floors.shape[1] - remaining
    row, rest = system[:, :, 0], system[:, :, 1:, 1:]
    allowed = (row[..., 0] > floors[:, i, None]) & (room > 0)
    ratio = torch.where(allowed[..., None], row[..., 1:] / row[..., :1], 0)
    gain = 0.5 * (1 - i * TIE_BREAK) * ratio[..., -1] * row[..., -1]
    return _search(
        torch.cat([rest, rest - row[..., 1:-1, None] * ratio[..., None, :]], 1),
        torch.cat([value, torch.where(allowed, value + (lam - gain), torch.inf)], 1),
        torch.cat([room, room - 1], 1),
        torch.cat([mask, mask | (1 << i)], 1),
        floors,
        lam,
    )


def _lowest(value: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    lowest = value.nan_to_num(torch.inf, torch.inf, -torch.inf).amin(1, keepdim=True)
    return lowest, torch.where(value == lowest, mask, 1 << 62).amin(1, keepdim=True)


def solve_on_support(Q: Tensor, c: Tensor, chosen: Tensor) -> Tensor:
    """Solve Qz = c on the chosen variables of each problem; the others are zero."""
    identity = torch.eye(c.shape[-1], dtype=c.dtype, device=c.device)
    block = torch.where(chosen[..., None] & chosen[..., None, :], Q, identity)
    z = torch.linalg.solve_ex(block, torch.where(chosen, c, 0)[..., None]).result[..., 0]
    return torch.where(chosen, z, 0)
