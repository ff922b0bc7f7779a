"""Holding the weights still after a search on all the data, until their gradient changes."""

from . import curved, quadratic
from .incumbent import has_changed
from .space import CURVED, Memory, Space, Steps, Unsuited

_RESTLESS = 8  # if the gradient changes this soon, and this often in a row, it is always changing


def next_round(space: Space, memory: Memory) -> Steps[Memory]:
    now = yield from space.look(memory["w"])
    if not has_changed(memory, now):
        return memory | {"rested": memory["rested"] + 1}
    wakes = memory.get("wakes", 0) + 1 if memory["rested"] < _RESTLESS else 0
    if wakes > _RESTLESS:
        raise Unsuited(now.w)
    # The columns stay, as new targets leave the Hessian as it was. The next move will test them.
    woken = memory | quadratic.start(now, memory["energy"]) | {"wakes": wakes}
    return curved.start(woken) if memory["mode"] == CURVED else woken
