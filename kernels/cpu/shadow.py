"""The dense part of DEC's step without a closure, on the CPU."""

from functools import partial

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from ..common import MEAN_DECAY, SKETCH_DECAY, SQUARE_DECAY, TINY, History
from .runtime import kernel
from .threads import spread

Array = np.ndarray

_CHUNK = 4096


@partial(kernel, fastmath={"contract", "reassoc", "nsz"})  # lets the sums vectorise
def _shadow_chunks(
    h: tuple[Array, ...], settings: Array, sums: Array, first: int, last: int
) -> None:
    """Each loop touches few arrays, or the compiler gives up on proving that they are distinct."""
    gradient, weight, shadow, mean, square, last_gradient, jump, sketch, merit = h
    real = gradient.dtype.type
    rate, leak, floor, correction, sign = (
        settings[0],
        settings[1],
        settings[2],
        settings[3],
        settings[4],
    )
    zero, remain = real(0), real(1) - leak
    for chunk in range(first, last):
        low, high = uint64(chunk * _CHUNK), uint64(min((chunk + 1) * _CHUNK, gradient.size))
        rise = run = typical = count = zero
        for j in range(low, high):
            g = gradient[j]
            mean[j] = real(MEAN_DECAY) * mean[j] + real(1 - MEAN_DECAY) * g
            square[j] = real(SQUARE_DECAY) * square[j] + real(1 - SQUARE_DECAY) * g * g
            root = np.sqrt(square[j])
            typical += root
            merit[j] = correction * root + floor  # the scale, until the last loop
        for j in range(low, high):
            change = gradient[j] - last_gradient[j]
            rise += jump[j] * change
            run += merit[j] * jump[j] * jump[j]
            sketch[j] = real(SKETCH_DECAY) * sketch[j] + sign * change / merit[j]
            last_gradient[j], jump[j] = gradient[j], zero
        for j in range(low, high):
            w, u, scale = weight[j], shadow[j], merit[j]
            inside = w != 0
            u = ((w if inside else u) - rate * mean[j] / scale) * (real(1) if inside else remain)
            size = min(max(abs(u) * np.sqrt(scale), real(TINY)), real(1 / TINY))
            shadow[j], weight[j] = u, u if inside else zero
            merit[j] = -size if inside else size
            count += real(1) if inside else zero
        sums[chunk, 0], sums[chunk, 1], sums[chunk, 2], sums[chunk, 3] = rise, run, typical, count


def shadow_step(h: History, settings: Tensor) -> Tensor:
    """Update the moments, the shadows and the weights in one pass."""
    sums = np.zeros((-(-len(h.weight) // _CHUNK), 4))
    if settings[5]:
        arrays = tuple(t.numpy() for t in h)
        spread(
            partial(_shadow_chunks, arrays, settings.numpy(), sums), len(sums), 8 * len(h.weight)
        )
    else:
        h.merit.fill_(TINY)
    return torch.from_numpy(sums.sum(0))
