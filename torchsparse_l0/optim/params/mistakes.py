"""Parameter groups that are valid, but are probably not what the user meant."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches

from torch.nn.parameter import is_lazy

from ...budgets import kept
from .groups import Group, is_dense, names_in
from .shards import local

# Settings of this library's optimizers and of torch's. Schedulers and trainers add keys of their
# own to groups, so a key that resembles none of these passes.
_SETTINGS = (
    *(
        "s",
        "lam",
        "sparsity",
        "pattern",
        "scope",
        "structure",
        "ramp",
        "lr",
        "weight_decay",
        "backend",
    ),
    *("k", "theta", "seed", "mode", "curvature", "explore", "betas", "momentum", "blocks"),
    *("eps", "amsgrad", "nesterov", "dampening", "maximize"),
)
_SYNONYMS = {"lambda": "lam", "lmbda": "lam", "learning_rate": "lr", "wd": "weight_decay"}
# A key this close to a name this long cannot be another word, so it is refused.
_SURELY_MISSPELT, _LONG_NAME = 0.85, 7
_MAYBE_MISSPELT = 0.75


def check_keys(keys: Iterable[object], known: Collection[str], method: str) -> None:
    """Report the keys of a new group that look like settings, but would do nothing."""
    own = [name for name in _SETTINGS if name in known]
    long = [name for name in own if len(name) >= _LONG_NAME]
    for key in keys:
        if not isinstance(key, str) or key in known:
            continue
        unknown = f"A parameter group has the key {key!r}, which {method} ignores"
        if meant := _resembled(key, long, _SURELY_MISSPELT):
            raise ValueError(f"{unknown}. Did you mean {meant!r}?")
        if key in _SETTINGS:
            warnings.warn(f"{unknown}: it has no such setting.", stacklevel=5)
        elif meant := _resembled(_SYNONYMS.get(key.lower(), key), own, _MAYBE_MISSPELT):
            warnings.warn(f"{unknown}. Did you mean {meant!r}?", stacklevel=5)


def _resembled(key: str, names: Sequence[str], cutoff: float) -> str | None:
    """The closest name, unless the key is a compound of it, such as `max_momentum`."""
    plain = key.lower()
    for name in get_close_matches(plain, names, 1, cutoff):
        if not (plain.startswith(name + "_") or plain.endswith("_" + name)):
            return name
    return None


def warn_of_vectors(groups: Sequence[Group], inherited: Sequence[bool]) -> None:
    """Warn if a budget for a model's matrices also prunes its biases or normalisation gains.

    `inherited` says which groups have the constructor's budget. A group of vectors alone that
    names its own budget is taken to be deliberate.
    """
    params = [p for group in groups for p in group["params"]]
    if any(map(is_lazy, params)) or all(p.dim() < 2 for p in params):
        return
    pruned = []
    for number, (group, default) in enumerate(zip(groups, inherited, strict=True)):
        if is_dense(group) or not (default or any(p.dim() > 1 for p in group["params"])):
            continue
        pruned += [
            f"{name} of shape {tuple(p.shape)}"
            for name, p in zip(names_in(group, number), group["params"], strict=True)
            if p.dim() == 1
            and (group["lam"] or group["scope"] == "global" or kept(group, len(p)) < len(p))
        ]
    if pruned:
        listed = ", ".join(pruned[:4]) + (f" and {len(pruned) - 4} more" if pruned[4:] else "")
        warnings.warn(
            f"The budget also prunes what look like biases or normalisation gains: {listed}. To "
            "keep them dense, pass torchsparse_l0.param_groups(model, ...) in place of "
            "model.parameters(). To prune them, give them a group with its own budget.",
            stacklevel=4,
        )


def empty_row_hint(groups: Sequence[Group]) -> str:
    """A sentence for the warning about a step that was not finite, if a budget may be the cause."""
    for number, group in enumerate(groups):
        for name, p in zip(names_in(group, number), group["params"], strict=True):
            is_pruned = group["step"] and not (is_dense(group) or is_lazy(p))
            if is_pruned and p.dim() > 1 and not local(p).flatten(1).any(1).all():
                return (
                    f" The budget has emptied a row of {name}; if a parametrisation such as "
                    "weight_norm divides by that row's norm, this is the cause."
                )
    return ""
