"""Solved fields in the user's cache directory. A cache that fails only costs time."""

import hashlib
import json
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from platformdirs import user_cache_path

from psatool.core.digest import digest_with_imports
from psatool.core.errors import PsaError
from psatool.io.hdf5.records import StoredArrays, assemble, flatten, save_arrays
from psatool.io.hdf5.writing import provenance
from psatool.kernels.simulation.drift import Fields


def cached_fields(description: dict[str, Any], solve: Callable[[], Fields]) -> Fields:
    """Load the fields that `description` determines, or `solve` and store them."""
    solver = [digest_with_imports(f"simulation.{name}") for name in ("poisson", "geometry")]
    key = hashlib.sha256(json.dumps([description, solver], sort_keys=True).encode()).hexdigest()
    path = user_cache_path("psatool") / f"fields-{key[:20]}.h5"
    if not path.is_absolute():  # there is no home directory
        return solve()
    with suppress(PsaError, OSError), closing(StoredArrays(path, "fields")) as stored:
        return assemble(Fields, stored.read(), "fields")
    fields = solve()
    with suppress(PsaError, OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        save_arrays(path, "fields", flatten(fields=fields), provenance("fields", description, {}))
    return fields
