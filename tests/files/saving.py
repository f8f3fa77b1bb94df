"""Writers that stand in for the programs that researchers save with."""

import h5py
import numpy as np
import openpyxl
import scipy.io


def draw(*shape, seed=0):
    rng = np.random.default_rng([seed, *shape])
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def as_matlab(array):
    """MATLAB keeps two axes at least, and drops trailing axes of length one."""
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def npz(folder, arrays):
    np.savez_compressed(folder / "set.npz", **arrays)
    return folder / "set.npz"


def npy(folder, arrays):
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", np.array(array, order="F"))
    return folder


def mat(folder, arrays):
    scipy.io.savemat(folder / "set.mat", {name: as_matlab(a) for name, a in arrays.items()})
    return folder / "set.mat"


def mat_struct(folder, arrays):
    fields = {"note": "run 1", **{name: as_matlab(a) for name, a in arrays.items()}}
    scipy.io.savemat(folder / "set.mat", {"sim": {"ch": fields, "fc": 3.5}}, do_compression=True)
    return folder / "set.mat"


def mat73(folder, arrays):
    path = folder / "set.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            pairs = np.array(as_matlab(array).T, complex, order="C")
            file[name] = pairs.view([("real", "f8"), ("imag", "f8")])
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def hdf5(folder, arrays):
    with h5py.File(folder / "set.h5", "w") as file:
        for name, array in arrays.items():
            file.create_dataset(f"run/{name}", data=array, compression="gzip")
    return folder / "set.h5"


def csv(folder, arrays):
    for name, array in arrays.items():
        np.savetxt(folder / f"{name}.csv", array, delimiter=",")
    return folder


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


CHANNEL_WRITERS = [npz, npy, mat, mat_struct, mat73, hdf5, csv]
