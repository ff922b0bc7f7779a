"""The partition into blocks that ASBCDHT's solver and optimizer share."""


def block_bounds(n: int, blocks: int, j: int) -> tuple[int, int]:
    """Block j of n coordinates cut into runs whose lengths differ by at most one."""
    return n * j // blocks, n * (j + 1) // blocks
