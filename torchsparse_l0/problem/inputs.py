"""From the user's arrays to a problem, and from results back to the user's kind of array."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks import as_tensor, check_finite
from .design import DenseDesign


@dataclass(frozen=True)
class Format:
    """The kind of array that the user passed, and so gets back."""

    is_tensor: bool
    dtype: torch.dtype

    def export(self, values: Tensor) -> Any:
        return values if self.is_tensor else values.numpy()[()]


def _real(name: str, values: Any) -> Tensor:
    if hasattr(values, "tocsr") or getattr(values, "layout", torch.strided) != torch.strided:
        raise TypeError(f"{name} is sparse; it must be a dense array.")
    tensor = as_tensor(name, values).detach()
    if tensor.is_complex():
        raise TypeError(f"{name} is {tensor.dtype}; it must be real.")
    return tensor


def read_design(X: Any) -> tuple[DenseDesign, Format]:
    """Whether X is finite shows when its columns are measured, which saves a pass."""
    matrix = _real("X", X)
    if matrix.dim() != 2 or matrix.numel() == 0:
        raise ValueError(
            f"X has shape {tuple(matrix.shape)}; it must be (rows, columns), with at least one of "
            "each. For a single column, pass X.reshape(-1, 1)."
        )
    design = DenseDesign(matrix)
    dtype = matrix.dtype if matrix.is_floating_point() else design.dtype
    return design, Format(isinstance(X, Tensor), dtype)


def read_vector(name: str, values: Any, design: DenseDesign, per: str = "row") -> Tensor:
    """One finite number per row or per column of X, on X's device."""
    vector, length = _real(name, values), design.m if per == "row" else design.n
    if vector.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"{name} has shape {tuple(vector.shape)}, but X has shape {(design.m, design.n)}; "
            f"{name} must have one entry per {per} of X."
        )
    vector = vector.reshape(length).to(design.device, design.dtype)
    check_finite(name, vector)
    return vector


def read_weights(sample_weight: Any, design: DenseDesign) -> Tensor:
    if sample_weight is None:
        return torch.ones(design.m, dtype=design.dtype, device=design.device)
    weight = read_vector("sample_weight", sample_weight, design)
    if weight.min() < 0:
        row = int(weight.argmin())
        raise ValueError(f"sample_weight[{row}] is {weight[row].item()}; it must be zero or more.")
    if weight.max() == 0:
        raise ValueError("sample_weight is zero for every row; at least one must be positive.")
    return weight
