"""Batches: records of arrays with one more axis in front, which has one entry for each environment.

A record is a named tuple, whose fields are arrays, numbers, None or further records.
"""

from typing import Any

import numpy as np


def stacked(record: Any, count: int) -> Any:
    """Return a batch of `count` copies of the record."""
    if record is None:
        return None
    if isinstance(record, tuple):
        fields = [stacked(field, count) for field in record]
        return type(record)(*fields)
    return np.array([record] * count)


def with_entry(batch: Any, env_index: int, record: Any) -> Any:
    """Write `record` into one entry, and return the batch. That is a new one only if an array changed its shape."""
    if isinstance(batch, tuple):
        pairs = zip(batch, record, strict=True)
        fields = [with_entry(batch_field, env_index, record_field) for batch_field, record_field in pairs]
        is_unchanged = all(new is old for new, old in zip(fields, batch, strict=True))
        return batch if is_unchanged else type(batch)(*fields)
    if record is None:
        return batch

    shape = getattr(record, "shape", ())
    if batch.shape[1:] == shape:
        batch[env_index] = record
        return batch
    if len(batch) == 1:
        return np.array([record])

    # Path lists differ in length. So the array grows as needed, and shorter entries are padded with zeros.
    batch = _grown_to_hold(batch, shape)
    corner = [slice(size) for size in shape]
    batch[env_index] = 0
    batch[(env_index, *corner)] = record
    return batch


def _grown_to_hold(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the array, padded with zeros if its entries are smaller than `shape` along any axis."""
    missing = np.maximum(np.subtract(shape, array.shape[1:]), 0)
    if not missing.any():
        return array
    padding = [(0, size) for size in missing]
    return np.pad(array, [(0, 0), *padding])


def copy_entry(batch: Any, env_index: int, source: Any, source_index: int) -> None:
    """Overwrite one entry of `batch` with one of `source`, which is a batch of records of the same shapes."""
    if isinstance(batch, tuple):
        for field, source_field in zip(batch, source, strict=True):
            copy_entry(field, env_index, source_field, source_index)
    else:
        batch[env_index] = source[source_index]
