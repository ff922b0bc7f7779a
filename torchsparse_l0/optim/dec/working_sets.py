"""Many disjoint working sets at once, without sorting the weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels.common import Picks
from ..params.packs import Stack
from ..params.units import Unit


def block_limit(unit: Unit) -> int:
    """The most blocks in one exchange. More let the support change faster, and cost more time.

    These keep the cost near that of a pass over the weights: one block for 8,192 weights, more in
    a small tensor, where the overhead of a call dominates, and one for each row if that is cheap.
    """
    rows, size = unit.shape[0], unit.size
    return max(8, min(128, size // 2048), size // 8192, min(rows, max(1024, size // 128)))


def _most_promising(merit: Tensor, count: int) -> Tensor:
    """The rows whose best newcomer is strongest against their weakest member."""
    weakest = merit.reciprocal().amin(1).clamp(max=-torch.finfo(merit.dtype).tiny).reciprocal()
    entering = merit.amax(1).clamp(min=0)
    return (entering.maximum(weakest * -1e-3) / -weakest).topk(count, sorted=False).indices


def working_sets(
    stacks: Sequence[Stack], limits: Sequence[int], merit: Tensor, k: int
) -> list[Tensor]:
    """Disjoint blocks, each within one row, as tables of indices into the vector `merit`.

    Each stack gives at most its limit, and each table has blocks of one size. `merit` is positive
    outside the support, where it ranks the gain from entering, and negative inside, where its size
    ranks the cost of leaving. It is never zero, and is overwritten. Half of a block are the best
    newcomers, and half the weakest members.
    """
    kernels, together = stacks[0].units[0].kernels, []
    by_size: dict[int, list[Tensor]] = {}
    for stack, limit in zip(stacks, limits, strict=True):
        unit, (rows, length, _) = stack.units[0], stack.rows
        keep = length // 2 if unit.lam else -(-unit.keep * length // unit.length)
        blocks = max(1, min(-(-min(keep, length - keep) // k), limit // rows, length // k))
        picks = Picks(stack.offset, rows, length, blocks, min(k // 2, keep))
        if rows <= limit and length > k:
            together.append(picks)
            continue
        own = merit[stack.offset : stack.offset + rows * length].view(rows, length)
        chosen = (
            _most_promising(own, limit) if rows > limit else torch.arange(rows, device=own.device)
        )
        if length <= k:
            columns = torch.arange(length, device=own.device)
        else:
            taken = [picks._replace(offset=0, rows=limit)]
            columns = kernels.candidates(own[chosen].view(-1), taken, k) % length
        members = torch.add(columns + stack.offset, chosen[:, None], alpha=length)
        by_size.setdefault(members.shape[1], []).append(members)
    if together:
        by_size.setdefault(k, []).append(kernels.candidates(merit, together, k))
    return [torch.cat(parts) if parts[1:] else parts[0] for parts in by_size.values()]
