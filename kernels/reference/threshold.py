"""Hard thresholding in plain PyTorch."""

import torch
from torch import Tensor

from ..common import magnitude_keys


def hard_threshold(x: Tensor, s: int, out: Tensor) -> None:
    """Copy the s largest magnitudes of each row of x into `out`, and zero the rest.

    Both have shape (rows, length), with 0 < s < length, and may be the same tensor. Equal
    magnitudes keep the lower index, and NaN ranks highest.
    """
    keys = magnitude_keys(x)
    cutoff = keys.topk(s, sorted=False).values.amin(1, keepdim=True)
    above, tied = keys > cutoff, keys == cutoff
    keep = above | (tied & (tied.cumsum(1) <= s - above.sum(1, keepdim=True)))
    out.copy_(torch.where(keep, x, 0))


def threshold_step(w: Tensor, gradient: Tensor, settings: Tensor, s: int) -> None:
    """w ← hard_threshold(w − rate·gradient) in place, for float32 or float64 rows.

    `settings` holds (rate, go). If `go` is 0, w stays as it is.
    """
    stepped = w - settings[0] * gradient
    hard_threshold(stepped, s, stepped)
    w.copy_(torch.where(settings[1] != 0, stepped, w))
