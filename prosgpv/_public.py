"""Giving public classes their public module as `__module__`, which is what pickles record."""

from typing import Any


class _Definition:
    """A published class's `__wrapped__`, by which `inspect` and IPython's `??` find its source.

    They look for a class in the file of its `__module__`, which `publish` changes. So this gives
    them a subclass that still has the original module.
    """

    def __init__(self, published: type):
        self.published = published
        kept = ("__module__", "__doc__", "__firstlineno__")
        self.origin = {name: value for name, value in vars(published).items() if name in kept}

    def __get__(self, instance: Any, owner: type) -> type:
        if instance is not None or owner is not self.published:  # a subclass has its own source
            raise AttributeError("__wrapped__")
        return type(owner.__name__, (owner,), self.origin)


def publish(module: str, *objects: Any) -> None:
    """Make `module` the home of some classes and functions, and of the classes within them.

    A pickle names each class by its home, so the files behind a public name stay free to move.
    """
    for item in objects:
        for name, inner in vars(item).items():
            if isinstance(inner, type):
                inner.__module__, inner.__qualname__ = module, f"{item.__name__}.{name}"
        if isinstance(item, type):
            item.__wrapped__ = _Definition(item)  # type: ignore[attr-defined]
        item.__module__ = module
