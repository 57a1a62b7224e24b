from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

CLUTTER = {"snr_db": np.arange(7.0), "note": "run 3", "gain": 0.5}


def write_v73(group, name, value):
    def references(items):
        store = group.file.require_group("#refs#")
        targets = [write_v73(store, str(len(store)), item).ref for item in items.T.flat]
        return np.array(targets, h5py.ref_dtype).reshape(items.T.shape)

    if isinstance(value, dict):
        node, label = group.create_group(name), "struct"
        for field, member in value.items():
            write_v73(node, field, member)
    elif isinstance(value, np.recarray):
        node, label = group.create_group(name), "struct"
        for field in value.dtype.names:
            node[field] = references(value[field])
    elif np.asarray(value).dtype == object:
        node, label = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
        node[...] = references(value)
    else:
        text = isinstance(value, str)
        array = np.atleast_2d(np.array([*map(ord, value)], np.uint16) if text else value).T
        if np.iscomplexobj(array):
            array = np.ascontiguousarray(array).view([("real", float), ("imag", float)])
        node, label = group.create_dataset(name, data=array), "char" if text else "double"
    node.attrs["MATLAB_class"] = np.bytes_(label)
    return node


def save_v73(path, arrays):
    """As MATLAB writes it: a 512-byte header, reversed axes, and complex numbers as a compound type."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in ({"settings": {}} | arrays).items():
            write_v73(file, name, value)
    with Path(path).open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.fixture(name="save_v73")
def _save_v73():
    return save_v73


@pytest.fixture(params=["v6", "v7", "v7.3"])
def saved_mat(request):
    def save(**arrays):
        if request.param == "v7.3":
            save_v73("set.mat", arrays)
        else:
            savemat("set.mat", arrays, do_compression=request.param == "v7")
        return "set.mat"

    return save


@pytest.fixture(params=["npz", "v5", "v7.3"])
def saved(request):
    def save(**arrays):
        path = "set.npz" if request.param == "npz" else "set.mat"
        writers = {"npz": lambda path, values: np.savez(path, **values), "v5": savemat, "v7.3": save_v73}
        writers[request.param](path, CLUTTER | arrays)
        return path

    return save
