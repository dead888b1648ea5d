"""Writing and reading saved results: a zip archive of one JSON document and NumPy arrays."""

import io
import json
import os
import pickle
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.coding.factors import Factor
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingSet
from prosgpv.storage.encoding import Unavailable, decode, encode
from prosgpv.storage.format import VERSION

Contents = tuple[FitRecord, TrainingSet | None]

_ARRAYS = np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray
_ZIP_START = b"PK\x03\x04"
# How the files of joblib's compressors start: zlib at each level, gzip, bz2, xz, lzma and lz4.
_COMPRESSED = (
    *(b"x\x01", b"x\x5e", b"x\x9c", b"x\xda"),
    *(b"\x1f\x8b", b"BZh", b"\xfd7zX", b"]\x00\x00", b"\x04\x22\x4d\x18"),
)


def save(fname: "str | os.PathLike[str]", record: FitRecord, training: TrainingSet | None) -> None:
    """Write to a new file, and put it in place only once it is complete."""
    target = Path(fname).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {fname}: the folder does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            _write(file, record, training)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(file: "str | os.PathLike[str] | IO[bytes]", namespace: Mapping[str, Any]) -> Contents:
    """Read what `save` wrote."""
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as opened:
            return _read(opened, str(file), namespace)
    if isinstance(file, bytes | bytearray | memoryview):
        raise TypeError("load() takes a path or an open file. For bytes, pass io.BytesIO(data).")
    if isinstance(file, io.TextIOBase):
        raise TypeError("Saved results are not text. Open the file with 'rb', or pass its path.")
    return _read(file, "The file", namespace)


def _read(file: IO[bytes], name: str, namespace: Mapping[str, Any]) -> Contents:
    """Read an open file. A wrong file may be huge, so check the first bytes before reading on."""
    start = file.read(len(_ZIP_START))
    if start != _ZIP_START:
        hint = ""
        if start.startswith(pickle.PROTO):
            hint = " It looks like a pickle: open it with pickle.load or joblib.load."
        elif start.startswith(_COMPRESSED):
            hint = " It looks compressed: unpack it or, if joblib wrote it, use joblib.load."
        raise ValueError(f"{name} is damaged, or was not written by save().{hint}")
    if not (hasattr(file, "seekable") and file.seekable()):
        file = io.BytesIO(start + file.read())
    try:
        with zipfile.ZipFile(file) as archive:
            with archive.open("results.json") as member:
                if b'"format_version"' not in member.read(100):
                    raise TypeError("its results.json is another program's")
            document = json.loads(archive.read("results.json"))
            if 0 < (version := document["format_version"]) <= VERSION:
                # Reading a member to its end makes zipfile compare its checksum.
                members = (archive.read(f"{k}.npy") for k in range(document["arrays"]))
                arrays = [np.load(io.BytesIO(member), allow_pickle=False) for member in members]
                record, training = decode(document["contents"], arrays, namespace, version)
                if not isinstance(record, FitRecord):
                    raise TypeError("it holds no record")
                return record, training
    except (MemoryError, ImportError):  # these are no fault of the file
        raise
    except Exception as error:
        raise ValueError(f"{name} is damaged, or was not written by save().") from error
    raise ValueError(
        f"These results have format version {version}, and this prosgpv reads up to {VERSION}. "
        "Upgrade prosgpv."
    )


def pack(record: FitRecord, training: TrainingSet | None) -> dict[str, Any]:
    """Return the state to pickle: the same archive, as bytes."""
    file = io.BytesIO()
    _write(file, record, training)
    return {"format_version": VERSION, "archive": file.getvalue()}


def unpack(state: Mapping[str, Any]) -> Contents:
    """Undo `pack`."""
    if state["format_version"] > VERSION:
        raise ValueError(
            f"These results have format version {state['format_version']}. Upgrade prosgpv."
        )
    return load(io.BytesIO(state["archive"]), {})


def _write(file: IO[bytes], record: FitRecord, training: TrainingSet | None) -> None:
    arrays: list[Array] = []
    contents = encode([record if training else _without_rows(record), training], arrays)
    document = {"format_version": VERSION, "arrays": len(arrays), "contents": contents}
    with zipfile.ZipFile(file, "w") as archive:
        text = json.dumps(document, allow_nan=False)
        archive.writestr("results.json", text, zipfile.ZIP_DEFLATED)
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _without_rows(record: FitRecord) -> FitRecord:
    """For `remove_data=True`, drop the user's variables in the formula that may hold row data."""
    nrows = record.nrows + record.dropped

    def emptied(factor: Factor) -> Factor:
        if isinstance(source := factor.source, str):
            return factor
        scope = dict(source.scope)
        for name, value in scope.items():
            if isinstance(value, _ARRAYS):
                shape = value.shape
            elif isinstance(value, list | tuple | set | frozenset | dict):
                shape = (len(value),)
            else:
                continue
            if shape and (nrows in shape or not factor.rowwise):
                scope[name] = Unavailable(name, None)
        return replace(factor, source=replace(source, scope=scope))

    reader = record.outcome_reader and record.outcome_reader.map(emptied)
    recipe, sides = record.recipe.map(emptied), record.sides.map(emptied)
    return replace(record, recipe=recipe, sides=sides, outcome_reader=reader)
