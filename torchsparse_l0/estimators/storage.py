"""A format version for pickled estimators."""

from typing import Any

FORMAT = 1


class Versioned:
    """Put before `BaseEstimator`. A later format migrates older state in `__setstate__`."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": FORMAT}  # type: ignore[dict-item]

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_format")
        if version > FORMAT:
            raise ValueError(
                f"The model has format {version}, and this release reads up to {FORMAT}. Upgrade "
                "torchsparse-l0."
            )
        super().__setstate__(state)  # type: ignore[misc]
