"""Saved results: a zip archive of one JSON document and NumPy arrays."""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from prosgpv._types import Array
from prosgpv.record.record import Record
from prosgpv.record.training import Training
from prosgpv.storage.encoding import decode, encode
from prosgpv.storage.format import VERSION

Contents = tuple[Record, Training | None]


def save(fname: "str | os.PathLike[str]", record: Record, training: Training | None) -> None:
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
    try:
        with zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read("results.json"))
            if document["format_version"] > VERSION:
                raise ValueError(
                    f"These results have format version {document['format_version']}, and this "
                    f"prosgpv reads up to {VERSION}. Upgrade prosgpv."
                )
            arrays = []
            for k in range(document["arrays"]):
                with archive.open(f"{k}.npy") as member:
                    arrays.append(np.lib.format.read_array(member, allow_pickle=False))
    except (zipfile.BadZipFile, KeyError) as error:
        raise ValueError(
            f"{file} is damaged, or was not written by save(). Open a pickle with pickle.load."
        ) from error
    record, training = decode(document["contents"], arrays, namespace, document["format_version"])
    return record, training


def pack(record: Record, training: Training | None) -> dict[str, Any]:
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


def _write(file: IO[bytes], record: Record, training: Training | None) -> None:
    arrays: list[Array] = []
    contents = encode([record, training], arrays)
    document = {"format_version": VERSION, "arrays": len(arrays), "contents": contents}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("results.json", json.dumps(document), zipfile.ZIP_DEFLATED)
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
