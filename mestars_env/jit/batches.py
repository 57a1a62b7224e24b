"""Records of arrays with one more axis in front, one entry for each environment."""

from typing import Any

import numpy as np


def stacked(record: Any, count: int) -> Any:
    if record is None:
        return None
    if isinstance(record, tuple):
        return type(record)(*(stacked(field, count) for field in record))
    return np.array([record] * count)


def with_entry(batch: Any, slot: int, record: Any) -> Any:
    """`batch` with `record` in one entry. Path lists differ in length, so arrays grow as needed, padded with zeros."""
    if isinstance(batch, tuple):
        fields = [with_entry(part, slot, field) for part, field in zip(batch, record, strict=True)]
        return batch if all(new is old for new, old in zip(fields, batch, strict=True)) else type(batch)(*fields)
    if record is None:
        return batch
    shape = getattr(record, "shape", ())
    if batch.shape[1:] == shape:
        batch[slot] = record
        return batch
    if len(batch) == 1:
        return np.array([record])
    if any(np.greater(shape, batch.shape[1:])):
        batch = np.pad(batch, [(0, 0), *((0, extra) for extra in np.maximum(np.subtract(shape, batch.shape[1:]), 0))])
    batch[slot] = 0
    batch[(slot, *map(slice, shape))] = record
    return batch


def copy_entry(batch: Any, slot: int, source: Any, source_slot: int) -> None:
    """From a batch of records of the same shapes."""
    if isinstance(batch, tuple):
        for part, source_part in zip(batch, source, strict=True):
            copy_entry(part, slot, source_part, source_slot)
    else:
        batch[slot] = source[source_slot]
