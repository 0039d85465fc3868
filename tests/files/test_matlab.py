"""Names that reach into structs and cells, in both of MATLAB's formats."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torch_randkrylov.imaging.files.arrays import Wanted, read_array
from torch_randkrylov.imaging.files.checks import FileError

VALUES = [np.arange(6.0).reshape(2, 3) + 10 * i for i in range(7)]


def save_version_5(path):
    cells = np.empty((2, 2), object)
    cells[0, 0], cells[1, 0], cells[0, 1], cells[1, 1] = "text", VALUES[2], {"k": VALUES[3]}, "more"
    shots = np.array([(VALUES[4],), (VALUES[5],)], [("y", object)])
    scan = {"b": VALUES[0], "inner": {"deep": VALUES[1]}, "cells": cells, "shots": shots}
    scipy.io.savemat(path, {"scan": scan | {"A": scipy.sparse.csc_array(VALUES[6])}})


def save_version_7_3(path):
    def put(group, name, kind, data=None):
        node = group.create_group(name) if data is None else group.create_dataset(name, data=data)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        scan, hidden = put(file, "scan", "struct"), file.create_group("#refs#")
        refs = {i: put(hidden, str(i), "double", VALUES[i].T).ref for i in (2, 4, 5)}
        text, struct = put(hidden, "t", "char", [65]).ref, put(hidden, "s", "struct")
        put(scan, "b", "double", VALUES[0].T)
        put(put(scan, "inner", "struct"), "deep", "double", VALUES[1].T)
        put(struct, "k", "double", VALUES[3].T)
        put(scan, "cells", "cell", np.array([[text, refs[2]], [struct.ref, text]], h5py.ref_dtype))
        put(scan, "shots", "struct")["y"] = np.array([[refs[4]], [refs[5]]], h5py.ref_dtype)
        matrix, sparse = scipy.sparse.csc_array(VALUES[6]), put(scan, "A", "double")
        sparse.attrs["MATLAB_sparse"] = 2
        sparse.update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)


@pytest.fixture(params=[save_version_5, save_version_7_3])
def path(request, tmp_path):
    request.param(tmp_path / "file.mat")
    return tmp_path / "file.mat"


@pytest.mark.parametrize(
    "name, number",
    [
        (None, 0),
        ("scan(1).b", 0),
        ("scan.inner.deep", 1),
        ("scan.cells{2}", 2),
        ("scan.cells.3.k", 3),
        ("scan.shots(1).y", 4),
        ("scan.shots.2.y", 5),
    ],
)
def test_dotted_names(path, name, number):
    np.testing.assert_array_equal(read_array(path, Wanted(name)), VALUES[number])


def test_a_sparse_field(path):
    np.testing.assert_array_equal(read_array(path, Wanted(None, "A")).toarray(), VALUES[6])


@pytest.mark.parametrize("name", ["scan", "scan.cells{1}", "scan.cells{0}", "scan.b.x", "other"])
def test_a_wrong_name_lists_the_right_ones(path, name):
    with pytest.raises(FileError, match=r"no numeric variable.*scan\.cells\.3\.k.*--data-var"):
        read_array(path, Wanted(name, flag="--data-var"))
