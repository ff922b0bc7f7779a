"""Warnings that hang on flags. On a GPU, they come once the flags have arrived at the host."""

from collections.abc import Sequence

import torch
from torch import Tensor


class LateWarnings:
    """One message for each flag, to be given if that flag is false."""

    def __init__(self, flags: Tensor, messages: Sequence[str]) -> None:
        self._messages, self._arrived = messages, None
        self._flags = flags.reshape(-1)
        if flags.is_cuda:
            self._flags = self._flags.to("cpu", non_blocking=True)
            self._arrived = torch.cuda.current_stream(flags.device).record_event()

    @staticmethod
    def serves(device: torch.device) -> bool:
        """Whether reading a flag at once would make the host wait."""
        return device.type == "cuda"

    def known(self) -> bool:
        return not self._flags.is_meta and (self._arrived is None or self._arrived.query())

    def raised(self) -> list[str]:
        pairs = zip(self._messages, self._flags.tolist(), strict=True)
        return [message for message, flag in pairs if not flag]
