"""Example data sets."""

import json

import pandas as pd

from prosgpv._messages import check_choice
from prosgpv.datasets import _source

__all__ = ["describe", "load_diabetes", "load_spine", "load_t_housing"]


def load_t_housing(subset: str = "full") -> pd.DataFrame:
    """Load the Tehran housing data: 372 building projects, and their sale price ``V9``.

    Parameters
    ----------
    subset : {"full", "medium_snr"}
        All 26 predictors, or the nine whose correlation with the price is below 0.45 in size.

    Returns
    -------
    DataFrame

    Notes
    -----
    The file is downloaded once, unless the package bundles it or the environment variable
    ``PROSGPV_DATA`` names a folder that has it.
    """
    check_choice("subset", subset, ("full", "medium_snr"))
    table = _read("t.housing")
    if subset == "full":
        return table
    weak = table.corrwith(table["V9"]).abs() < 0.45
    return table[[*table.columns[weak], "V9"]]


def load_spine() -> pd.DataFrame:
    """Load the vertebral column data: 310 patients, and ``outcome`` (1 is abnormal).

    Returns
    -------
    DataFrame

    Notes
    -----
    It is in the same file as the Tehran housing data, and is found in the same way.
    """
    return _read("spine")


def load_diabetes() -> pd.DataFrame:
    """Load scikit-learn's diabetes data, unscaled: 442 patients, and the outcome ``target``.

    Returns
    -------
    DataFrame
    """
    from sklearn import datasets

    return datasets.load_diabetes(as_frame=True, scaled=False).frame


class _Text(str):
    """A string that a notebook shows as it would print."""

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def describe(name: str) -> str:
    """Describe a data set: what its columns mean, and whom to credit.

    Parameters
    ----------
    name : {"t_housing", "spine", "diabetes"}
        The data set.

    Returns
    -------
    str
    """
    tables = json.loads((_source.BUNDLED / "tables.json").read_text(encoding="utf-8"))
    name = "t_housing" if name == "t.housing" else name
    check_choice("name", name, list(tables))
    table = tables[name]
    width = max(map(len, table["columns"]))
    lines = [f"  {column:<{width}}  {meaning}" for column, meaning in table["columns"].items()]
    return _Text("\n".join([table["title"], "", *lines, "", f"Credit: {table['credit']}"]))


def _read(name: str) -> pd.DataFrame:
    import rdata

    table = rdata.read_rda(_source.locate())[name]
    return pd.DataFrame({str(column): table[column].to_numpy(dtype=float) for column in table})
