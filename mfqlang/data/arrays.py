"""Files that hold arrays: NumPy's `.npy` and MATLAB's `.mat`."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mfqlang import limits
from mfqlang.data.cells import DataFault
from mfqlang.ir.scalars import Array

_LISTED_VARIABLES = 20


def from_numpy(data: bytes) -> Array:
    stream = io.BytesIO(data)
    try:
        version = np.lib.format.read_magic(stream)
        read_header = (
            np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        )
        shape, is_fortran, kind = read_header(stream)
        if kind.kind not in "iuf" or len(shape) not in (1, 2):
            raise DataFault("it must hold a vector or a matrix of real numbers")
        array = (
            np.frombuffer(stream.read(), kind).reshape(shape, order="F" if is_fortran else "C").astype(float)
        )
    except DataFault:
        raise
    except Exception:  # a damaged header fails in many ways, as it is parsed as Python
        raise DataFault("it is a damaged .npy file") from None
    return array


def from_matlab(data: bytes, name: str | None) -> tuple[str, Array]:
    """The variable of this name, or the only one of numbers, and its name. A struct's field is `struct.field`."""
    from scipy.io import loadmat

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise DataFault(
            "it is an HDF5 file, as MATLAB's `-v7.3` writes", "save it again with `save(file, '-v7')`"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stream: Any = io.BytesIO(data)  # SciPy's stubs know only of paths
            variables = dict(_numeric(loadmat(stream)))
    except Exception:  # SciPy fails in many ways on a damaged file
        raise DataFault("it is a damaged .mat file", "save it again with `save(file, '-v7')`") from None
    listing = ", ".join(f"`{each}`" for each in list(variables)[:_LISTED_VARIABLES])
    if not variables:
        raise DataFault(
            "it holds no vector or matrix of numbers", "save a table or a cell array as a matrix, or as CSV"
        )
    if name is None:
        if len(variables) > 1:
            raise DataFault(
                f"it holds several variables: {listing}",
                f'name one, as in `column = "{next(iter(variables))}"`',
            )
        [name] = variables
    if name not in variables:
        raise DataFault(f"it has no variable of numbers called `{name}`; it has {listing}")
    return name, _dense(name, variables[name])


def _numeric(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.kind in "biufc":
            yield prefix + name, value
        elif value.dtype.names and value.size == 1 and type(value) is np.ndarray:
            yield from _numeric(
                {field: value.flat[0][field] for field in value.dtype.names}, f"{prefix}{name}."
            )


def _dense(name: str, value: Any) -> Array:
    shape = " by ".join(map(str, value.shape))
    if value.dtype.kind == "c":
        raise DataFault(f"`{name}` holds complex numbers", "save a real matrix")
    if value.ndim > 2 or 0 in value.shape:
        raise DataFault(f"`{name}` is {shape}, so it is neither a vector nor a matrix")
    if value.shape[0] * value.shape[-1] > limits.MATRIX_ENTRIES:
        raise DataFault(f"`{name}` is {shape}, which is past the limit of {limits.MATRIX_ENTRIES:,} entries")
    if not isinstance(value, np.ndarray):
        try:
            value.tocsc().check_format()  # indices out of range would be written past the array's end
        except ValueError:
            raise DataFault("it is a damaged .mat file") from None
        value = value.toarray()
    return np.array(value, float, order="C")
