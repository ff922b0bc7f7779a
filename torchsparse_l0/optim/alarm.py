"""A flag on a GPU, which the host reads once it has arrived instead of waiting for it."""

import torch
from torch import Tensor


class Alarm:
    def __init__(self, flag: Tensor) -> None:
        self._copy = flag.to("cpu", non_blocking=True)
        self._arrived = torch.cuda.current_stream(flag.device).record_event()

    @staticmethod
    def serves(device: torch.device) -> bool:
        return device.type == "cuda"

    def known(self) -> bool:
        return self._arrived.query()

    def raised(self) -> bool:
        return bool(self._copy)
