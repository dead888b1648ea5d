"""Turning records into JSON values and a list of arrays, and back. Nothing is ever pickled.

Whatever JSON lacks becomes a dict with one key, its "tag", such as `{"tuple": [1, 2]}`. An array
becomes `{"array": k}`, where k is its position in the list.
"""

import importlib
from collections.abc import Mapping
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import collecting, warn
from prosgpv._types import Array
from prosgpv.design.coding.outcome import OutcomeReader
from prosgpv.design.formula.caller_variables import is_code
from prosgpv.design.tables.columns import plain_label
from prosgpv.sample.matrix import DenseMatrix, SparseMatrix
from prosgpv.sample.partitions import Partitions
from prosgpv.storage import values
from prosgpv.storage.format import RECORDS, TAGS, attributes
from prosgpv.storage.migrations import upgrade


class Unavailable:
    """Stands for a function or object of the formula that could not be found on loading."""

    def __init__(self, name: str, location: list[str] | None, cause: str = ""):
        self._name, self._location, self._cause = name, location, cause

    def _fail(self, *_: Any, **__: Any) -> Any:
        advice = f"{self._cause} Fix that" if self._cause else "Define it"
        raise ValueError(
            f"{self._name!r} is not stored with the results. {advice} before loading them, or "
            f"pass it in: load(file, namespace={{{self._name!r}: {self._name}}})"
        )

    __call__ = __getitem__ = __array__ = __iter__ = __eq__ = __ne__ = __bool__ = _fail

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._fail()


def encode(value: Any, arrays: list[Array]) -> Any:
    """Return `value` as JSON's types, with tagged dicts for the rest; arrays go to `arrays`."""
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if values.is_json(value):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if tagged := values.take_apart(value):
        return {tagged[0]: encode(tagged[1], arrays)}
    if isinstance(value, dict):
        return {"dict": [[encode(k, arrays), encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, tuple | set):
        return {"tuple" if isinstance(value, tuple) else "set": encode(list(value), arrays)}
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"objects": encode(value.tolist(), arrays)}
        arrays.append(value.astype(float) if value.dtype == np.longdouble else value)
        return {"array": len(arrays) - 1}
    if isinstance(value, Partitions):  # of a Dask frame, only the sums are saved
        return encode(value.moments, arrays)
    if type(value) in TAGS:
        tag = TAGS[type(value)]
        fields = {saved: getattr(value, name) for saved, name in attributes(tag).items()}
        scope = fields.pop("scope", None)
        content = {name: _encode_field(field, arrays) for name, field in fields.items()}
        if scope is not None:
            content["scope"] = {
                "dict": [[k, _encode_users_value(k, v, arrays)] for k, v in scope.items()]
            }
        return {tag: content}
    if isinstance(value, DenseMatrix):
        return {"dense": encode(value.copy().pieces[0], arrays)}
    if isinstance(value, SparseMatrix):
        parts = [value.values.data, value.values.indices, value.values.indptr, list(value.shape)]
        return {"sparse": encode(parts, arrays)}
    raise TypeError(f"Cannot save the results: a transform's state holds a {type(value).__name__}.")


def decode(value: Any, arrays: list[Array], namespace: Mapping[str, Any], version: int) -> Any:
    """Undo `encode`. `namespace` supplies the formula's functions that cannot be imported."""
    if isinstance(value, list):
        return [decode(item, arrays, namespace, version) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in RECORDS:
        fields = {k: decode(v, arrays, namespace, version) for k, v in content.items()}
        fields = upgrade(tag, fields, version)
        return RECORDS[tag][0](**{name: fields[saved] for saved, name in attributes(tag).items()})
    content = decode(content, arrays, namespace, version)
    if tag == "array":
        return arrays[content]
    if tag == "reference":
        name, location = content
        return namespace[name] if name in namespace else _find(name, location)
    builders: dict[str, Any] = {
        "dict": dict,
        "tuple": tuple,
        "scalar": lambda array: array[0],
        "set": set,
        "objects": lambda items: np.array(items, dtype=object),
        "dense": lambda matrix: DenseMatrix([matrix]),
        "sparse": _sparse,
        "index": _index,
        "series": lambda parts: pd.Series(*parts),  # in formats 1 and 2
    }
    return builders[tag](content) if tag in builders else values.put_together(tag, content)


def _encode_field(value: Any, arrays: list[Array]) -> Any:
    """Encode a record's field. Row labels may be of any type, so unusual ones are saved as text."""
    if isinstance(value, OutcomeReader):
        return _encode_if_possible(value, arrays)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _encode_values(value, arrays)
    if not isinstance(value, pd.Index):
        return encode(value, arrays)
    unnamed = value.set_names([None] * value.nlevels)  # a name could pass for a position
    levels = [_plain_level(name, unnamed.get_level_values(k)) for k, name in enumerate(value.names)]
    return {"index": encode(levels, arrays)}


def _encode_values(column: Any, arrays: list[Array]) -> Any:
    """Encode a variable's values. Those of an unusual type are saved as text, as its levels are."""
    count = len(arrays)
    try:
        return encode(column, arrays)
    except TypeError:
        del arrays[count:]
        return encode(pd.array(list(map(plain_label, column)), dtype=object), arrays)


def _encode_if_possible(reader: OutcomeReader, arrays: list[Array]) -> Any:
    """Encode the outcome's code quietly. Only `validate(data)` needs it, and says what it lacks."""
    count = len(arrays)
    try:
        with collecting():
            return encode(reader, arrays)
    except TypeError:
        del arrays[count:]
        return encode(reader.without_code(), arrays)


def _encode_users_value(name: str, value: Any, arrays: list[Array]) -> Any:
    """Encode a variable that the formula names: data by value, and code by its import path."""
    if isinstance(value, Unavailable):
        return {"reference": [name, value._location]}
    if isinstance(value, ModuleType):
        return {"reference": [name, [value.__name__]]}
    if isinstance(value, np.floating):  # its type decides how it compares with a float32 column
        return {"scalar": encode(np.array([value]), arrays)}
    count = len(arrays)
    try:
        return encode(value, arrays)
    except TypeError:
        del arrays[count:]  # it is not plain data, so look for a place to import it from
    own_name = getattr(value, "__qualname__", None) or getattr(value, "__name__", name)
    path = str(own_name).split(".")
    homes = [getattr(value, "__module__", None) or "numpy", "scipy.special", "patsy"]
    for location in (*([home, *path] for home in homes), ["patsy", name], ["__main__", name]):
        if _is_same(_find(name, location), value):
            return {"reference": [name, location]}
    if not type(value).__module__.startswith("patsy"):  # contrasts are saved with the columns
        changed = "" if is_code(value) else " or has changed since the fit"
        warn(
            f"{name!r} in the formula cannot be imported{changed}, so it is not saved. To predict "
            "from the loaded results, pass it in as it was at the fit: "
            f"load(file, namespace={{{name!r}: {name}}})."
        )
    return {"reference": [name, None]}


def _is_same(found: Any, value: Any) -> bool:
    """Tell whether `found` is `value`, or the unchanged object of which the fit took that copy."""
    if found is value or is_code(value) or type(found) is not type(value):
        return found is value
    import joblib

    try:
        return bool(joblib.hash(found) == joblib.hash(value))
    except Exception:  # it cannot be pickled, so its name and type are all that we have
        return True


def _find(name: str, location: list[str] | None) -> Any:
    """Import `location`, a module and then attributes, or return an `Unavailable`."""
    if not location:
        return Unavailable(name, location)
    try:
        module = importlib.import_module(location[0])
    except (Exception, SystemExit) as error:  # the rest of the results need no such module
        cause = f"Importing {location[0]} gave {type(error).__name__}: {error}."
        return Unavailable(name, location, cause)
    try:
        return reduce(getattr, location[1:], module)
    except AttributeError:
        return Unavailable(name, location)


def _sparse(parts: list[Any]) -> SparseMatrix:
    from scipy import sparse

    return SparseMatrix(sparse.csc_array(tuple(parts[:3]), shape=parts[3]))


def _plain_level(name: Any, level: pd.Index) -> list[Any]:
    """Return the name, dtype and labels of one level of an index, as `_index` takes them."""
    name = None if name is None else plain_label(name)
    if isinstance(level.dtype, np.dtype) and level.dtype != object:
        return [name, None, level.to_numpy()]
    labels = [
        None if missing else plain_label(v) for v, missing in zip(level, level.isna(), strict=True)
    ]
    return [name, str(level.dtype), labels]


def _index(levels: list[list[Any]]) -> pd.Index:
    built = []
    for name, dtype, labels in levels:
        try:
            built.append(pd.Index(labels, dtype=dtype, name=name))
        except (TypeError, ValueError, ImportError):  # an exotic type, whose labels stay text
            built.append(pd.Index(labels, name=name))
    return built[0] if len(built) == 1 else pd.MultiIndex.from_arrays(built)
