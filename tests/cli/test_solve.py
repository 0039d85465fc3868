import gzip
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from tests.support import REFERENCE, distance, ill_posed, reference, tikhonov

A = scipy.sparse.random(30, 12, 0.5, "csr", random_state=0)
IMAGE = np.arange(12.0).reshape(3, 4)
B = A @ IMAGE.ravel()
BY_COLUMNS = A[:, np.arange(12).reshape(3, 4).ravel("F")]


def save_hdf5(name, **variables):
    """As MATLAB's save -v7.3 lays a file out."""
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            if scipy.sparse.issparse(value):
                group, columns = file.create_group(key), value.tocsc()
                group.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                group.update(
                    data=columns.data,
                    ir=columns.indices.astype("u8"),
                    jc=columns.indptr.astype("u8"),
                )
            else:
                file[key] = value.T
            file[key].attrs["MATLAB_class"] = np.bytes_("double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.fixture
def files(cli):
    np.save("b.npy", B)
    np.save("A.npy", A.toarray())
    np.savez("both.npz", A=A.toarray(), b=B)
    scipy.sparse.save_npz("A.npz", A)
    scipy.io.mmwrite("A.mtx", A)
    scipy.io.mmwrite("b.mtx", B[:, None])
    Path("A.mtx.gz").write_bytes(gzip.compress(Path("A.mtx").read_bytes()))
    Path("market.txt").write_text(Path("A.mtx").read_text(), "utf-16")
    np.savetxt("A.csv", A.toarray(), delimiter=",")
    np.savetxt("b.txt", B, header="travel times")
    torch.save(torch.tensor(A.toarray()).to_sparse(), "A.pt")
    torch.save({"A": torch.tensor(A.toarray()), "b": torch.tensor(B)}, "both.pt")
    scipy.io.savemat("v5.mat", {"A": BY_COLUMNS, "b": B.reshape(5, 6, order="F"), "note": "text"})
    scipy.io.savemat("named.mat", {"K": BY_COLUMNS.toarray(), "y": B})
    save_hdf5("v73.mat", A=BY_COLUMNS, b=B.reshape(5, 6, order="F"))
    save_hdf5("dense73.mat", A=BY_COLUMNS.toarray(), b=B[:, None])


@pytest.mark.parametrize(
    "inputs",
    [
        *[
            "A.npz b.npy",
            "A.npy b.txt",
            "A.mtx b.mtx",
            "A.mtx.gz b.npy",
            "A.csv b.npy",
            "A.pt b.npy",
        ],
        *[
            "market.txt b.npy",
            "both.npz",
            "both.pt",
            "v5.mat",
            "v5.mat v5.mat",
            "v73.mat",
            "dense73.mat",
        ],
        "named.mat --matrix-var K --data-var y",
    ],
)
def test_every_form_gives_the_upright_image(cli, files, inputs):
    cli(f"solve {inputs} --shape 3 4 --lam 0 -o x.npy")
    assert distance(np.load("x.npy"), IMAGE) < 1e-9


@pytest.mark.parametrize(
    "name, read",
    [
        ("x.csv", np.loadtxt),
        ("x.pt", torch.load),
        ("x.mat", lambda path: scipy.io.loadmat(path)["x"]),
    ],
)
def test_vector_outputs(cli, files, name, read):
    cli(f"solve A.npz b.npy --lam 0 -o {name}")
    assert distance(read(name), IMAGE) < 1e-9


def test_complex_data(cli, files):
    np.save("b.npy", B * (1 + 2j))
    cli("solve A.npz b.npy --lam 0 -o x.npy --plot")
    assert distance(np.load("x.npy"), IMAGE * (1 + 2j)) < 1e-9


def test_the_reference_file_comes_out_upright(cli):
    truth = reference("seismic32.mat")["x_true"].reshape(32, 32, order="F")
    cli("solve --shape 32 32 -o x.npy", str(REFERENCE / "seismic32.mat"))
    assert distance(np.load("x.npy"), truth) < 0.22


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    "line, words",
    [
        ("A.npz short.npy", "has 29 values"),
        ("A.npz b.npy --shape 5 5", "columns: 12"),
        ("A.npz b.npy -o x.png", "--shape"),
        ("A.mtx", "name a DATA file"),
        ("named.mat", "it has K, y: choose with --matrix-var"),
        ("range.npz b.npy", "out of range"),
        ("range.mtx b.npy", "out of range"),
        ("range.pt b.npy", "out of range"),
        ("range.mat b.npy", "out of range"),
        ("huge.mtx b.npy", "the limit is"),
        ("huge.mat b.npy", "the limit is"),
        ("comma.mtx b.npy", "line 3"),
        ("cut.mtx b.npy", "truncated"),
        ("cut.npz b.npy", "truncated"),
        ("cut.mat", "truncated"),
        ("A.npz nan.txt", "NaN"),
        ("A.npz pickled.npy", "never loaded"),
        ("A.npz pickled.npz", "never loaded"),
        ("A.npz pickled.pt", "never loaded"),
        ("A.npz b.npy -o A.npy --weights A.npy", "never overwritten"),
    ],
)
def test_bad_input_gets_one_line(cli, files, line, words):
    np.save("short.npy", B[1:])
    np.savetxt("nan.txt", np.r_[B[1:], np.nan])
    parts = {"data": A.data, "indices": A.indices + 5, "indptr": A.indptr}
    np.savez("range.npz", format="csr", shape=A.shape, **parts)
    Path("range.mtx").write_text(MARKET + "30 12 1\n31 1 2.0\n")
    Path("comma.mtx").write_text(MARKET + "30 12 1\n3 1 2,5\n")
    Path("huge.mtx").write_text(MARKET + f"{10**12} {10**12} 1\n1 1 2.0\n")
    torch.save(
        torch.sparse_coo_tensor([[40], [1]], [1.0], A.shape, check_invariants=False), "range.pt"
    )
    save_hdf5("range.mat", A=A)
    with h5py.File("range.mat", "r+") as file, h5py.File("huge.mat", "w") as huge:
        file["A/ir"][0] = 99
        huge.create_dataset("A", (10**6, 10**6), "f8", chunks=True)
    for cut, whole in {"cut.mtx": "A.mtx", "cut.npz": "A.npz", "cut.mat": "v5.mat"}.items():
        Path(cut).write_bytes(Path(whole).read_bytes()[:1500])
    np.save("pickled.npy", np.array([MakesAFolder()]))
    np.savez("pickled.npz", b=np.array([MakesAFolder()]))
    torch.save(MakesAFolder(), "pickled.pt")
    cli.fails(f"solve {line}" + " -o x.npy" * ("-o" not in line), words)


def test_a_preconditioner_comes_from_a_file(cli):
    A, b, _ = ill_posed(90, 72, decay=4)
    M = torch.linalg.inv(A.T @ A + 4e-6 * torch.eye(72))
    for name, values in {"A": A, "b": b, "M": M}.items():
        np.save(f"{name}.npy", values.numpy())
    line = "solve A.npy b.npy --lam 0.001 --shape 8 9 -o x.npy --precondition"
    (summary,) = cli(f"{line} M.npy --json").records
    assert summary["preconditioner"] == "given" and summary["iterations"] < 40
    assert distance(np.load("x.npy"), tikhonov(A, b, 0.001)) < 1e-7
    cli.fails(f"{line} A.npy", "must be 72 × 72")
    cli.fails(f"{line} on", "none of auto, off, ramp or a file")
