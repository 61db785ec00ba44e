"""The one loop that tries a plain call again at a finer setting."""

from collections.abc import Callable
from typing import TypeVar

Setting = TypeVar("Setting")
Result = TypeVar("Result")


def until_accurate(
    compute: Callable[[Setting], Result], setting: Setting, finer: Callable[[Setting, Result], Setting | None]
) -> tuple[Setting, Result]:
    """The last setting that was tried, and its result.

    ``finer(setting, result)`` gives the next setting. It gives None if the result is good enough, or if there is none.

    >>> until_accurate(lambda nodes: 1 / nodes, 10, lambda nodes, error: 2 * nodes if error > 0.03 else None)
    (40, 0.025)
    """
    while True:
        result = compute(setting)
        following = finer(setting, result)
        if following is None:
            return setting, result
        setting = following
