"""Making objects go by their public names, in pickles above all."""

from typing import Any


def publish(module: str, *objects: Any) -> None:
    """Make `module` the home of some classes and functions, and of the classes within them.

    A pickle names each class by its home, so the files behind a public name stay free to move.
    """
    for item in objects:
        item.__module__ = module
        for name, inner in vars(item).items():
            if isinstance(inner, type):
                inner.__module__, inner.__qualname__ = module, f"{item.__name__}.{name}"
