"""Arguments that have a second name."""

import functools
import inspect
from collections.abc import Callable
from typing import TypeVar, cast

Named = TypeVar("Named", bound=Callable[..., object])


def also_named(name: str, other_name: str) -> Callable[[Named], Named]:
    """Let a function, or a class's constructor, take the argument ``name`` under ``other_name`` too.

    >>> double = also_named("x", "y")(lambda x: 2 * x)
    >>> double(1), double(x=2), double(y=3)
    (2, 4, 6)
    """

    def decorate(function: Named) -> Named:
        if isinstance(function, type):
            function.__init__ = decorate(function.__init__)  # type: ignore[misc]
            return function
        parameters = inspect.signature(function).parameters
        place = list(parameters).index(name)
        takes_any_name = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())

        @functools.wraps(function)
        def call(*arguments: object, **named: object) -> object:
            if other_name in named:
                if name not in named and len(arguments) <= place:
                    named[name] = named.pop(other_name)
                elif not takes_any_name:
                    raise TypeError(f"{name} and {other_name} are two names for one argument: give only one")
            return function(*arguments, **named)

        return cast(Named, call)

    return decorate


takes_model = also_named("family", "model")
"""A family is the simplest kind of model, and every other kind goes where it does."""
