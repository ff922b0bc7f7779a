"""A good first support for every row, by ADMM with a growing penalty, as in the ALPS method."""

import numpy as np
import torch
from torch import Tensor

from .scaled import Layer

_PENALTIES = (0.12, 1.6)  # first and last, against a unit diagonal


def admm(layer: Layer, Z: Tensor, levels: int, steps: int) -> Tensor:
    """Alternate a dense fit, held near Z, with a selection of Z.

    A small penalty lets the support move freely, and a large one settles it. The penalty takes
    only a few levels, because each needs an inverse and then makes a step one product.
    """
    W, dual = layer.W, torch.zeros_like(Z)
    previous = _PENALTIES[0]
    for rho in np.geomspace(*_PENALTIES, levels).tolist():
        shifted = layer.G / rho
        shifted.diagonal().add_(1)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(shifted))
        dual, previous = dual.mul_(previous / rho), rho
        for _ in range(steps):
            V = torch.addmm(dual + W, Z.sub(dual).sub_(W), inverse)
            Z = layer.select(V, 1 / rho)
            dual = V.sub_(Z)
    return Z
