"""The saved model: versioned JSON that holds all that a prediction needs."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..tables.features import ABSENT, Feature
from ..tables.recipe import Recipe
from ..tables.settings import Settings

KIND, VERSION = "torchsparse-l0 model", 2
_SINCE_VERSION_2 = ("fills", "dates", "places", "reading")
_MAX_BYTES = 1 << 28


@contextmanager
def replacing(path: str) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only if all goes well."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
        yield Path(path)
        return
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".partial-") as folder:
        draft = Path(folder, target.name)
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(target)


@dataclass
class SavedModel:
    target: str
    loss: str
    classes: list[str]
    recipe: Recipe
    coefficients: np.ndarray  # (features,), or (features, classes) for multinomial loss
    intercept: np.ndarray
    reading: dict[str, Any]  # the settings that the fitted file was given

    def save(self, path: str) -> None:
        """In version 1 if that holds it all, so that older releases can read it."""
        content = asdict(self)
        content = {"format": KIND, "version": VERSION} | content | content["recipe"]
        del content["recipe"]
        absent = any(ABSENT in levels for levels in self.recipe.levels.values())
        if not absent and not any(content[key] for key in _SINCE_VERSION_2):
            content = {k: x for k, x in content.items() if k not in _SINCE_VERSION_2} | {
                "version": 1
            }
        text = json.dumps(
            content, indent=1, ensure_ascii=False, default=lambda array: array.tolist()
        )
        with replacing(path) as draft:
            draft.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str) -> "SavedModel":
        try:
            with Path(path).open("rb") as stream:
                content = json.loads(stream.read(_MAX_BYTES))
            kind, version = content.pop("format"), content.pop("version")
            if kind == KIND and version in (1, VERSION):
                if version == 1:
                    content |= {"fills": {}, "dates": {}, "places": [], "reading": {}}
                recipe = Recipe(**{x.name: content.pop(x.name) for x in fields(Recipe)})
                return cls._checked(cls(recipe=recipe, **content))
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise ValueError(
                f"{path} is not a model that fit saved, or is damaged: {error}"
            ) from None
        if kind != KIND:
            raise ValueError(f"{path} is not a model that fit saved.")
        raise ValueError(
            f"{path} has version {version}; this release reads up to {VERSION}. Upgrade "
            "torchsparse-l0."
        )

    @staticmethod
    def _checked(model: "SavedModel") -> "SavedModel":
        recipe = model.recipe
        recipe.features = [Feature(**entry) for entry in recipe.features]  # type: ignore[arg-type]
        width = {"squared": 0, "poisson": 0, "logistic": 2, "multinomial": len(model.classes)}[
            model.loss
        ]
        shape = (width,) * (model.loss == "multinomial")
        model.intercept = np.array(model.intercept, float).reshape(shape)
        model.coefficients = np.array(model.coefficients, float).reshape(
            len(recipe.features), *shape
        )
        names = [f.column for f in recipe.features] + [
            x for part in recipe.levels.values() for x in part
        ]
        numbers = model.coefficients, model.intercept, [*recipe.fills.values()]
        finite = all(np.isfinite(part).all() for part in numbers)
        Settings(**model.reading)
        if (
            len(model.classes) != width
            or not finite
            or not {*recipe.dates.values()} <= {None, "dmy", "mdy", "ymd"}
            or [type(place) for place in recipe.places] not in ([], [int, int])
            or not all(isinstance(x, str) for x in names + model.classes)
        ):
            raise ValueError("its entries do not fit together")
        return model
