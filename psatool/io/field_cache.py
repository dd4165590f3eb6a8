"""Solved fields in the user's cache directory. A cache that fails only costs time."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from platformdirs import user_cache_path

from psatool.errors import PsaError
from psatool.io.hdf5 import open_hdf5, reading
from psatool.io.output import create_hdf5, provenance
from psatool.io.records import read_record, write_records
from psatool.kernels.drift import Fields


def cached_fields(description: dict[str, Any], solve: Callable[[], Fields]) -> Fields:
    """`description` is everything that the fields depend on."""
    record = provenance("fields", description, {})
    key = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:20]
    path = user_cache_path("psatool") / f"fields-{key}.h5"
    if not path.is_absolute():  # there is no home directory
        return solve()
    with suppress(PsaError, OSError), open_hdf5(path) as file, reading(path):
        return read_record(file["fields"], Fields)
    fields = solve()
    with suppress(PsaError, OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with create_hdf5(path, "fields", record) as output:
            write_records(output, {"fields": fields})
    return fields
