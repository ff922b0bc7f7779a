"""An estimator's state: kept through a failed fit, and versioned when it is pickled."""

from collections.abc import Iterator
from contextlib import contextmanager
from inspect import signature
from typing import Any

FORMAT = 1


class Versioned:
    """Put before `BaseEstimator`. Arguments that a pickle is older than get their defaults."""

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": FORMAT}  # type: ignore[dict-item]

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_format")
        if version > FORMAT:
            raise ValueError(
                f"The model has format {version}, and this release reads up to {FORMAT}. Upgrade "
                "torchsparse-l0."
            )
        parameters = signature(type(self)).parameters.values()
        state = {p.name: p.default for p in parameters if p.default is not p.empty} | state
        super().__setstate__(state)  # type: ignore[misc]
