"""One interface to the caller's data, in whichever container it came.

`as_table` takes a pandas, polars or Arrow table, a dict, records, or a dense or sparse matrix. The
data is never changed. A `Table` can be read in two ways: `series` gives one column of any type, and
`matrix` gives many numeric columns at once, as views of the caller's memory if the data is large.
"""

import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.design.tables import category_order, columns
from prosgpv.sample.matrix import BLOCK_CELLS, DenseMatrix, Matrix, SparseMatrix

# From this many rows on, a view of each column costs less than a copy of them all.
_TALL = 10_000
_INTEGER_LISTS = ("integer", "integer-na")  # pandas' names for them, without NaN and with it


class Table:
    """Named columns, most often those of a pandas `frame`.

    Attributes
    ----------
    names, position
        The data's columns, as strings, and the position of each.
    extras
        Columns that were added beside the data, such as weights given as an array.
    not_plain
        The columns that `matrix` cannot read: those whose type is not numeric, and the extras.
    index, labelled
        The rows' index, and whether it is the caller's own. If so, an added Series must match it.
    """

    not_plain: set[str]
    has_booleans = False  # whether any column may be True or False

    def __init__(self, frame: pd.DataFrame, labelled: bool = True):
        if isinstance(frame.columns, pd.MultiIndex):
            raise ValueError(
                "The columns have several levels. Give each one name first, as in "
                "data.columns = ['_'.join(map(str, c)) for c in data.columns]."
            )
        self.frame, self._labels = frame, frame.columns.tolist()
        self._set_up(list(map(str, self._labels)), frame.index, labelled)
        dtypes = frame.dtypes.tolist()
        distinct = set(dtypes)
        self.has_booleans = any(dtype.kind in "bO" for dtype in distinct)
        plain = {dtype for dtype in distinct if columns.is_plain(dtype)}
        self._nullable = not all(isinstance(dtype, np.dtype) for dtype in plain)  # such as Int64
        if plain != distinct:
            pairs = zip(self.names, dtypes, strict=True)
            self.not_plain.update(name for name, dtype in pairs if not columns.is_plain(dtype))

    def _set_up(self, names: list[str], index: pd.Index, labelled: bool) -> None:
        self.names, self.index, self.labelled = names, index, labelled
        self.position = dict(zip(names, range(len(names)), strict=True))
        if len(self.position) < len(names):
            twice = [name for name, count in Counter(names).items() if count > 1]
            raise ValueError(
                f"The data has more than one column named {listing(twice)}. Rename or drop them."
            )
        self.not_plain = set()
        self.extras: dict[str, pd.Series] = {}
        self._series: dict[str, pd.Series] = {}
        self._coded: dict[str, columns.Coded] = {}
        self._last_matrix: tuple[Sequence[str], Matrix] | None = None

    @property
    def numeric_labels(self) -> dict[str, Any]:
        """The frame's own label for each column whose label is a number."""
        labels = self.frame.columns if hasattr(self, "frame") else pd.Index([])
        if labels.inferred_type == "string":
            return {}
        return {str(label): label for label in labels.tolist() if isinstance(label, int | float)}

    def rename(self, names: list[str]) -> None:
        """Give the columns other names, and forget any extras."""
        self._set_up(names, self.index, self.labelled)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self.position or name in self.extras

    def series(self, name: str) -> pd.Series:
        """Return one column."""
        if name not in self._series:
            self._series[name] = columns.normalize(self._as_given(name))
        return self._series[name]

    def _as_given(self, name: str) -> pd.Series:
        return self.extras[name] if name in self.extras else self._column(self.position[name])

    def coded(self, name: str) -> columns.Coded:
        """Return one column of labels as integer codes."""
        if name not in self._coded:
            self._coded[name] = columns.Coded.of(self.series(name))
        return self._coded[name]

    def _column(self, position: int) -> pd.Series:
        return self.frame[self._labels[position]]

    def may_have_value_labels(self, name: str) -> bool:
        """Tell whether a column is a pandas ordered Categorical, as `pd.read_stata` makes."""
        dtype = self._as_given(name).dtype
        return isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered)

    def no_such_column(self, name: str) -> CodingError:
        """Return the error for a name that is not a column, with the likeliest cause."""
        hint = suggest(name, self.names) or f" The columns are {listing(self.names, 5)}."
        if any(name in re.split("[;\t|]", column) for column in self.names):
            hint = f" The file was probably read with the wrong sep=: see {self.names[0][:60]!r}."
        return CodingError(f"{name!r} is not a column of the data.{hint}")

    def by_copy(self, rows: Array | None) -> "list[tuple[Table, Array | None]]":
        """Return each imputed copy with its own part of some rows. A plain table is one copy."""
        return [(self, rows)]

    def add(self, name: str, values: Any) -> str:
        """Add a column to `extras`, and return its name, with primes if that was taken."""
        series = one_per_row(values, name, self.index, self.labelled)
        while name in self:
            name += "'"
        self.extras[name] = series
        self.not_plain.add(name)
        return name

    def matrix(self, names: Sequence[str]) -> Matrix:
        """Return columns of plain numbers. The last answer is kept, with its checksum."""
        if self._last_matrix is None or self._last_matrix[0] != names:
            positions = np.fromiter(map(self.position.__getitem__, names), np.intp, len(names))
            self._last_matrix = names, self._read(positions)
        return self._last_matrix[1]

    def _read(self, positions: Array) -> Matrix:
        """Read plain columns by the quickest route. All the routes give the same numbers."""
        if self.not_plain <= self.extras.keys():  # the frame is all numbers: convert it at once
            if self._nullable:
                return DenseMatrix([self.frame.to_numpy(float, na_value=np.nan)[:, positions]])
            if len(self) * len(self.names) <= BLOCK_CELLS:
                return DenseMatrix([self.frame.to_numpy(dtype=float)[:, positions]])
        elif self._nullable:  # picking columns from such a frame costs more than walking it
            every = [series for _, series in self.frame.items()]
            return DenseMatrix([np.array([columns.floats(every[j]) for j in positions]).T])
        small = len(self) * len(positions) <= BLOCK_CELLS and len(self) < _TALL
        if len(self) >= _TALL:
            pieces = _side_by_side([self._column(j).to_numpy() for j in positions])
        else:
            # A run of adjacent columns can be sliced without a copy. Many runs are not worth it.
            runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
            parts = [slice(run[0], run[-1] + 1) for run in runs] if len(runs) < 5 else [positions]
            pieces = [self.frame.iloc[:, part].to_numpy(float, copy=small) for part in parts]
        return DenseMatrix(pieces, owner=None if small else self.frame.copy(deep=False))


def _side_by_side(views: list[Array]) -> list[Array]:
    """Join columns into one view if they lie evenly spaced in one array.

    Asked for several columns at once, pandas may copy them.
    """
    first = views[0]
    steps = {b.ctypes.data - a.ctypes.data for a, b in pairwise(views)}  # in bytes, between columns
    layouts = {(id(view.base), view.dtype, view.strides) for view in views}
    if first.base is None or len(layouts) > 1 or len(steps) != 1:
        return [view[:, None] for view in views]
    shape, strides = (len(first), len(views)), (*first.strides, steps.pop())
    return [np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)]


class StackedTable(Table):
    """Some columns of imputed `copies`, with the copies one below the other."""

    def __init__(self, copies: list[Table], names: Sequence[str]):
        self.copies, first = copies, copies[0]
        stacked = {name: columns.concat([copy.series(name) for copy in copies]) for name in names}
        super().__init__(pd.DataFrame({k: v for k, v in stacked.items() if k in first.position}))
        for name in stacked.keys() & first.extras.keys():
            self.add(name, stacked[name])

    def in_every_copy(self, rows: Array | None) -> Array | None:
        """Given some rows of one copy, return the positions here of those rows in all copies."""
        starts = len(self.copies[0]) * np.arange(len(self.copies))[:, None]
        return None if rows is None else (starts + rows).ravel()

    def by_copy(self, rows: Array | None) -> list[tuple[Table, Array | None]]:
        """Return each copy with its own part of some rows."""
        if rows is None:
            return [(copy, None) for copy in self.copies]
        which, within = np.divmod(rows, len(self.copies[0]))
        return [(copy, within[which == k]) for k, copy in enumerate(self.copies)]


class ConvertedTable(Table):
    """A polars or Arrow table, converted to pandas.

    The conversion turns integers with nulls into floats, so `series` reads those from the original.
    """

    def __init__(self, original: Any):
        super().__init__(_from_other_table(original), labelled=False)
        self._original = original

    def series(self, name: str) -> pd.Series:
        """Return one column, with integers as integers."""
        if name not in self._series and name in self.position:
            label = self._labels[self.position[name]]
            if self._column(self.position[name]).dtype == float and isinstance(label, str):
                whole = _as_nullable_integers(self._original[label])
                if isinstance(whole, pd.arrays.IntegerArray):
                    self._series[name] = pd.Series(whole, self.index, name=label)
        return super().series(name)

    def may_have_value_labels(self, name: str) -> bool:
        """Return False: the order of an Enum or of an ordered dictionary is the user's own."""
        return False


class SparseTable(Table):
    """A SciPy sparse matrix, with columns named x1, x2, ..."""

    def __init__(self, values: Any):
        from scipy import sparse

        self.values = sparse.csc_array(values, dtype=float, copy=True)
        self.values.sum_duplicates()
        self._set_up(default_names(values.shape[1]), pd.RangeIndex(values.shape[0]), False)

    def _column(self, position: int) -> pd.Series:
        return pd.Series(self.values[:, [position]].toarray()[:, 0])

    def _read(self, positions: Array) -> Matrix:
        whole = np.array_equal(positions, np.arange(len(self.names)))
        return SparseMatrix(self.values if whole else self.values[:, positions])


def is_dask(data: Any) -> bool:
    """Tell a Dask DataFrame without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def has_names(data: Any) -> bool:
    """Tell a container with named columns from a bare array."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if isinstance(data, list):
        return bool(data) and isinstance(data[0], Mapping)
    return isinstance(data, Mapping | pd.DataFrame) or hasattr(type(data), "schema")


def as_table(data: Any) -> Table:
    """Read a pandas, polars or Arrow table, a dict of columns, records, or a matrix."""
    if isinstance(data, pd.DataFrame):
        return Table(data)
    if is_dask(data):
        raise TypeError("A Dask DataFrame needs a formula: prosgpv('y ~ .', data).")
    if hasattr(data, "tocsc"):
        return SparseTable(data)
    if isinstance(data, Mapping):
        labelled = any(isinstance(values, pd.Series) for values in data.values())
        return Table(_from_mapping(data), labelled)
    if has_names(data):
        if isinstance(data, np.ndarray | list):
            return Table(pd.DataFrame(data), labelled=False)
        return ConvertedTable(data)
    if isinstance(data, pd.Series) and data.name is not None:
        return Table(data.to_frame())
    if isinstance(data := _from_other_column(data), pd.Categorical | pd.arrays.IntegerArray):
        return Table(pd.DataFrame({"x1": data}), labelled=False)
    values = _as_array(data)
    if values.ndim not in (1, 2):
        raise TypeError(f"The data must be a table or a matrix, not {type(data).__name__}.")
    values = values[:, None] if values.ndim == 1 else values
    index = data.index if isinstance(data, pd.Series) else None
    frame = pd.DataFrame(values, index, default_names(values.shape[1]), copy=False)
    return Table(frame, labelled=index is not None)


def one_per_row(values: Any, name: str, index: pd.Index, labelled: bool) -> pd.Series:
    """Return `values` as a Series on `index`, or raise if they do not line up with it."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif hasattr(type(values), "schema") and np.shape(values)[1:] == (1,):  # polars or Arrow
        table = ConvertedTable(values)
        values = table.series(table.names[0]).array
    values = _from_other_column(values)
    if not isinstance(values, pd.Series | pd.Categorical | pd.arrays.IntegerArray):
        values = _as_array(values)
        values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (len(index),):
        raise ValueError(
            f"{name} must have one value for each of the {len(index):,} rows, but its shape is "
            f"{values.shape}."
        )
    if labelled and isinstance(values, pd.Series) and not values.index.equals(index):
        raise ValueError(
            f"The index of {name} differs from that of the data, so their rows may not match. "
            "Align them with .reindex(), or pass .to_numpy() to match them by position."
        )
    return pd.Series(values).set_axis(index)


def _from_other_column(values: Any) -> Any:
    """Convert a polars Enum, an Arrow dictionary or integers with nulls. Leave anything else.

    NumPy would lose a stated order, and give a dictionary's missing values another row's label.
    """
    polars, arrow = sys.modules.get("polars"), sys.modules.get("pyarrow")
    if polars and isinstance(values, polars.Series) and values.dtype == polars.Enum:
        return pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
    is_arrow = arrow and isinstance(values, arrow.Array | arrow.ChunkedArray)
    if arrow and is_arrow and arrow.types.is_dictionary(values.type):
        if values.type.ordered:
            return values.to_pandas().array
        values = values.cast(values.type.value_type)
    return _as_nullable_integers(values)


def _as_nullable_integers(values: Any) -> Any:
    """Return integers with nulls as pandas' nullable integers, and anything else as it is.

    They would otherwise become floats, which merge identifiers of more than 15 digits.
    """
    polars, arrow = sys.modules.get("polars"), sys.modules.get("pyarrow")
    if polars and isinstance(values, polars.Series):
        if values.dtype.is_integer() and values.null_count():
            whole = values.fill_null(0).to_numpy()
            return pd.arrays.IntegerArray(whole, values.is_null().to_numpy())
    elif arrow and isinstance(values, arrow.Array | arrow.ChunkedArray):
        if arrow.types.is_integer(values.type) and values.null_count:
            whole = np.asarray(values.fill_null(0))
            return pd.arrays.IntegerArray(whole, np.asarray(values.is_null()))
    elif isinstance(values, list | tuple) and pd.api.types.infer_dtype(values) in _INTEGER_LISTS:
        series = pd.Series(values, dtype=object)
        if series.hasnans:
            return columns.normalize(series).array
    return values


def _as_array(values: Any) -> Array:
    """Convert to a NumPy array, with missing values as NaN."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    # NumPy turns a list of labels and NaN into strings, "nan" among them.
    return np.asarray(values, dtype=object) if array.dtype.kind == "U" else array


def default_names(count: int) -> list[str]:
    """Name the columns of a bare matrix, as statsmodels does."""
    return [f"x{j}" for j in range(1, count + 1)]


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    data = {name: _from_other_column(values) for name, values in data.items()}
    shapes = {name: np.shape(values) for name, values in data.items()}
    if not any(shapes.values()):  # all scalars: one row
        return pd.DataFrame([dict(data)])
    first, expected = next((name, shape) for name, shape in shapes.items() if shape)
    for name, shape in shapes.items():
        if len(shape) > 1:
            raise ValueError(f"{name!r} has shape {shape}; give each of its columns a name.")
        if shape and shape != expected:
            raise ValueError(
                f"The columns must have one length, but {first!r} has {expected[0]:,} values "
                f"and {name!r} has {shape[0]:,}."
            )
    return pd.DataFrame(dict(data), copy=False)


def _from_other_table(data: Any) -> pd.DataFrame:
    if not hasattr(data, "to_pandas"):
        raise TypeError(
            f"Cannot read a {type(data).__name__}. If it is a lazy table, call .collect() first."
        )
    try:
        frame = data.to_pandas()
    except ImportError as error:
        raise ImportError("Reading a polars frame needs pyarrow: pip install pyarrow") from error
    stated = category_order.stated_in(data)
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if isinstance(dtype, pd.CategoricalDtype) and str(name) not in stated:
            frame.isetitem(position, category_order.sort_unless_ordered(frame.iloc[:, position]))
    return frame
