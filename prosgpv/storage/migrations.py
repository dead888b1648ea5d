"""Bringing the records of older files up to the current format."""

from collections.abc import Callable
from typing import Any

from prosgpv._types import no_columns
from prosgpv.storage.format import VERSION

Fields = dict[str, Any]


def _from_version_1(tag: str, fields: Fields) -> Fields:
    added: dict[str, Fields] = {
        "expression": {"exact": False},
        "factor": {"types": None, "excused": no_columns()},
        "training": {"fingerprint": None},
    }
    return fields | added.get(tag, {})


# For each old version, what turns a record's fields into those of the next version.
_STEPS: dict[int, Callable[[str, Fields], Fields]] = {1: _from_version_1}


def upgrade(tag: str, fields: Fields, version: int) -> Fields:
    """Return the fields as the current version has them. Records within them are current."""
    for old in range(version, VERSION):
        fields = _STEPS[old](tag, fields)
    return fields
