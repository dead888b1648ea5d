"""Sending a formula's objects to Dask's workers and back.

patsy's contrasts, such as `Treatment("b")`, refuse to be pickled, because patsy does not promise
that a later version could read them. Between a client and its workers that does not matter.
"""

import io
import pickle
from typing import Any

from patsy.util import no_pickling


class Portable:
    """Holds a value or a function, and can be pickled even if patsy's objects are part of it."""

    def __init__(self, value: Any):
        self.value = value

    def __call__(self, *arguments: Any) -> Any:
        """Call the function that it holds."""
        return self.value(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # comes with Dask

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, item: Any) -> Any:
                if getattr(type(item), "__getstate__", None) is no_pickling:
                    # Rebuild it as an empty object of its class, with the same attributes.
                    return object.__new__, (type(item),), vars(item)
                return super().reducer_override(item)

        Pickler(file := io.BytesIO()).dump(self.value)
        return _unpack, (file.getvalue(),)


def _unpack(pickled: bytes) -> Portable:
    return Portable(pickle.loads(pickled))
