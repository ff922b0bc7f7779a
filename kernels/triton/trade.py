"""The exchanges of DEC's step without a closure: torch's operators around Triton's enumerator."""

from collections.abc import Sequence

from torch import Tensor

from .. import reference
from ..common import Blocks, History
from .enumerator import best_support


def trade(h: History, blocks: Blocks, sketch: Sequence[Tensor], priced: bool, go: Tensor) -> None:
    """Give each block its best support."""
    reference.trade(h, blocks, sketch, priced, go, best_support)
