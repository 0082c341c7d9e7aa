"""A hash of a problem, by which a checkpoint knows its run."""

import dataclasses
from typing import Any

import numpy as np

# A problem that does not use these fields has the fingerprint that fdmix 0.1 gave its checkpoints.
_OPTIONAL = (
    "probit_sd",
    "linked",
    "guided",
    "centred",
    "links",
    "shown",
    "levels",
    "repeats",
    "borrowed",
    "association_sd",
    "regression",
    "noise_scale",
    "ties",
    "shape_sd",
    "direct",
    "enough",
    "multiples",
)


def add_to_digest(value: Any, digest: Any) -> None:
    """Update a hash with a problem, or with any part of one."""
    if isinstance(value, np.ndarray):
        digest.update(repr(value.shape).encode())
        digest.update(np.ascontiguousarray(value, dtype=float).reshape(-1))
    elif isinstance(value, tuple):
        for item in (len(value), *value):
            add_to_digest(item, digest)
    elif dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        fields = {name: getattr(value, name) for name in names}
        fields["levels"] = fields.get("levels") or None
        unused = [name for name in _OPTIONAL if fields.get(name) is None or fields[name] is False]
        add_to_digest(tuple(item for name, item in fields.items() if name not in unused), digest)
    else:
        digest.update(str(value).encode())
