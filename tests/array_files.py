"""Writers of each array format, for the tests of the readers."""

import struct

import h5py
import numpy as np
import scipy.io


def write_npy(path, arrays):
    with path.open("wb") as file:
        np.save(file, next(iter(arrays.values())))


def write_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def write_mat6(path, arrays):
    scipy.io.savemat(path, arrays, appendmat=False)


def write_mat7(path, arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array


def write_mat73(path, arrays):
    """As MATLAB does: a 512-byte header, reversed axes, no trailing ones, and (real, imag) records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array)
            while array.ndim > 2 and array.shape[-1] == 1:
                array = array[..., 0]
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file.create_dataset(name, data=array.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_(
                "double"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + struct.pack("<H", 0x0200) + b"IM")


def write_octave(path, arrays):
    """As save -hdf5 does: a group for each variable, with its type and its value on reversed axes."""
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            kind = "complex " * np.iscomplexobj(array) + ("matrix" if np.ndim(array) else "scalar")
            array = np.atleast_2d(array) if np.ndim(array) else np.asarray(array)
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            group = file.create_group(name)
            group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
            group["type"], group["value"] = np.bytes_(kind), array.T


WRITERS = {
    "npy": write_npy,
    "npz": write_npz,
    "mat6": write_mat6,
    "mat7": write_mat7,
    "mat73": write_mat73,
    "hdf5": write_hdf5,
    "octave": write_octave,
}


def complex_normal(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
