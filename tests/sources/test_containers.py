"""AnnData, 10x, NetCDF, .npz and Harwell-Boeing, written by their own libraries."""

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import xarray
from helpers import normal
from numpy.testing import assert_allclose, assert_array_equal
from reading import opened, read, values

from usec_ray import InputError

COUNTS = np.array([[0, 3, 0, 1], [2, 0, 0, 0], [0, 0, 5, 1]], np.float32)
KELVIN = np.array([[273.15, 280.5, 290.25], [260.0, 275.75, 301.0]])
pytestmark = pytest.mark.filterwarnings("ignore")


def cells(form, where, folder):
    obs = pd.DataFrame(
        {"kind": pd.Categorical(list("bab")), "depth": [4, 2, 6]}, index=pd.Index(list("xyz"), dtype=object)
    )
    data = anndata.AnnData(form(COUNTS), obs=obs, var=pd.DataFrame(index=pd.Index(list("pqrs"), dtype=object)))
    data.obsm["X_pca"], data.layers["twice"] = np.ones((3, 2)), form(2 * COUNTS)
    if where == "object":
        return data
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_zarr(folder / where) if where == "zarr" else data.write_h5ad(folder / "h5ad")
    return anndata.read_h5ad(folder / "h5ad", backed="r") if where == "backed" else folder / where


@pytest.mark.parametrize("where", ["h5ad", "zarr", "object", "backed"])
@pytest.mark.parametrize("form", [np.array, sp.csr_matrix, sp.csc_matrix])
def test_anndata(tmp_path, form, where):
    source = cells(form, where, tmp_path)
    data = opened(source, target="kind", drop="q")
    assert_array_equal(values(data), COUNTS[:, [0, 2, 3]])
    assert (data.ids.tolist(), data.columns, data.source.sparse) == (list("xyz"), list("prs"), form is not np.array)
    assert (data.classes, data.targets.tolist()) == (["a", "b"], [1, 0, 1])
    assert_array_equal(read(source), COUNTS)
    assert_array_equal(read(source, key="layers/twice"), 2 * COUNTS)
    assert_array_equal(read(source, key="obsm/X_pca"), np.ones((3, 2)))


def test_anndata_without_x_is_not_read_as_its_embedding(tmp_path):
    path = cells(np.array, "h5ad", tmp_path)
    with h5py.File(path, "r+") as file:
        del file["X"], file["layers"]
    with pytest.raises(InputError, match="no X"):
        opened(path)


@pytest.mark.parametrize(("group", "names"), [("matrix", "features/name"), ("GRCh38", "gene_names")])
def test_ten_x_is_cells_by_genes(tmp_path, group, names):
    stored = sp.csc_matrix(COUNTS[:, :3].T.astype(np.int32))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"{group}/{name}"] = getattr(stored, name)
        file[f"{group}/barcodes"], file[f"{group}/{names}"] = [b"x", b"y", b"z"], [b"p", b"q", b"r"]
    data = opened(tmp_path / "x.h5")
    assert_array_equal(values(data), COUNTS[:, :3])
    assert (data.ids.tolist(), data.columns) == (list("xyz"), list("pqr"))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", 2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.05, "add_offset": 273, "_FillValue": -999},
        {"dtype": "f4", "_FillValue": 1e20},
    ],
)
def test_netcdf_packing_and_fill_values(tmp_path, form, encoding):
    data = xarray.Dataset({"t": (("y", "x"), np.c_[KELVIN, [np.nan, 280]])}, {"x": range(4)})
    if isinstance(form, str):
        data.to_netcdf(tmp_path / "t", format=form, encoding={"t": encoding})
    else:
        data.to_zarr(tmp_path / "t", zarr_format=form, encoding={"t": encoding})
    assert_allclose(read(tmp_path / "t", drop=[3]), KELVIN, rtol=1e-7)
    with pytest.raises(InputError, match="fill value or NaN at row 0, column 3"):
        read(tmp_path / "t")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_cells_that_were_never_written(tmp_path, form):
    with netCDF4.Dataset(tmp_path / "t.nc", "w", format=form) as file:
        file.createDimension("y", 2), file.createDimension("x", 3)
        file.createVariable("t", "f8", ("y", "x"))[0] = KELVIN[0]
    with netCDF4.Dataset(tmp_path / "t.nc") as file:
        for source in (tmp_path / "t.nc", file["t"]):
            with pytest.raises(InputError, match="fill value or NaN at row 1"):
                read(source)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array, sp.coo_array])
def test_a_sparse_matrix_beside_a_dense_one(tmp_path, form):
    stored = form(COUNTS)
    parts = ("data", "shape", *(("row", "col") if form is sp.coo_array else ("indices", "indptr")))
    np.savez(tmp_path / "g.npz", **{f"adj_{part}": getattr(stored, part) for part in parts}, features=KELVIN)
    with pytest.raises(InputError, match=r"--key.*features \(2, 3\), adj \(3, 4\)"):
        opened(tmp_path / "g.npz")
    assert_array_equal(read(tmp_path / "g.npz", key="adj"), COUNTS)
    assert_array_equal(read(tmp_path / "g.npz", key="features"), KELVIN)


def test_what_cannot_be_read_is_not_passed_over_in_silence(tmp_path):
    np.savez(tmp_path / "g.npz", adj=sp.csr_matrix(COUNTS), features=KELVIN)
    assert_array_equal(read(tmp_path / "g.npz", says="'adj' may be a matrix too"), KELVIN)
    np.savez(tmp_path / "g.npz", cube=np.ones((3, 3, 3)), features=KELVIN)
    assert_array_equal(read(tmp_path / "g.npz", says="larger 'cube'"), KELVIN)


def test_harwell_boeing(tmp_path, text):
    scipy.io.hb_write(tmp_path / "m", sp.csc_array(x := normal(7, 7)))
    assert_array_equal(read(tmp_path / "m"), x)
    lines = ["title", f"{4:14}{1:14}{1:14}{1:14}{1:14}", f"{'RSA':14}{2:14}{2:14}{2:14}{0:14}"]
    lines += [
        "(3I1)           (2I1)           (1P,2D9.2)          (2D9.2)",
        "F 1",
        "133",
        "12",
        " 4.00D+00-2.00D+00",
        "1 1",
    ]
    assert read(text("\n".join(lines)), says="right-hand side").tolist() == [[4, -2], [-2, 0]]
    with pytest.raises(InputError, match="cut off"):
        opened(text("\n".join(lines[:-2])))
