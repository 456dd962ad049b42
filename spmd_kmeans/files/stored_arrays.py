"""One array in a file, whose rows can be read in slices: .npy, .npz, HDF5 and the vector formats."""

import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, NamedTuple

import numpy as np

from collectives import InputError
from collectives.arrays import Array
from spmd_kmeans.core.mapping import map_file
from spmd_kmeans.files.bounds import MAX_DIMENSIONS, MAX_NPY_HEADER_BYTES, check_width
from spmd_kmeans.files.paths import CROP, format_of, listing, naming

RAW_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1", "fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}
RAW_TYPES["f16bin"] = "<f2"
BEST_DEFLATE_RATIO = 1032


class StoredArray(NamedTuple):
    """`read(start, stop, step)` gives (rows counted from start, columns, values) for tiles of those rows."""

    n_rows: int
    width: int
    dtype: np.dtype[Any]
    read: Callable[[int, int, int], Iterator[tuple[slice, slice, Array]]]
    note: str = ""
    least_rows: int = 1  # reading fewer at a time would unpack the same bytes again and again
    view: Callable[[int, int], Array] | None = None  # maps some rows, if they lie in the file as they are


@contextmanager
def open_array(path: Path, name: str | None) -> Iterator[StoredArray]:
    """Local. `name` picks among several arrays in one file."""
    kind = format_of(path)
    opener: AbstractContextManager[StoredArray]
    with naming(path), path.open("rb") as file:
        size = path.stat().st_size
        if size == 0:
            raise InputError(f"{path} is empty")
        if kind in ("npz", "hdf5"):
            opener = _npz(path, file, size, name) if kind == "npz" else _hdf5(path, name)
            with opener as array:
                yield array
        elif kind == "npy":
            yield _npy(path, file, size)
        else:
            yield (_vecs if kind.endswith("vecs") else _bin)(path, file, size, np.dtype(RAW_TYPES[kind]))


def _matrix_shape(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, int]:
    if dtype.hasobject:
        raise InputError(f"{path} holds Python objects, which are never unpickled; save an array of numbers")
    if dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {dtype}; expected real numbers")
    if len(shape) not in (1, 2) or min(shape) < 0 or 0 in shape[1:]:
        raise InputError(f"{path} has shape {shape}; expected (rows, columns)")
    check_width(path, math.prod(shape[1:]), MAX_DIMENSIONS)
    return shape[0], math.prod(shape[1:])


def _check_length(path: Path, shape: tuple[int, int], needed: int, present: int) -> None:
    if needed > present:
        raise InputError(
            f"{path} is truncated or damaged: its header promises {shape[0]:,} × {shape[1]:,} values in "
            f"{needed:,} bytes, but {present:,} follow"
        )


def _values_at(file: IO[bytes], offset: int, count: int, dtype: np.dtype[Any]) -> Array:
    file.seek(offset)
    data = file.read(count * dtype.itemsize)
    if len(data) < count * dtype.itemsize:
        raise EOFError("it ended early")
    return np.frombuffer(data, dtype)


def _by_rows(n_rows: int, width: int, dtype: np.dtype[Any], get: Callable[[int, int], Array]) -> StoredArray:
    def read(start: int, stop: int, step: int) -> Iterator[tuple[slice, slice, Array]]:
        for low in range(start, stop, step):
            high = min(stop, low + step)
            yield slice(low - start, high - start), slice(None), get(low, high).reshape(-1, width)

    return StoredArray(n_rows, width, dtype, read)


def _dense(file: IO[bytes], n_rows: int, width: int, dtype: np.dtype[Any], fortran: bool) -> StoredArray:
    origin = file.tell()

    def values(first: int, count: int) -> Array:
        return _values_at(file, origin + first * dtype.itemsize, count, dtype)

    def by_columns(start: int, stop: int, step: int) -> Iterator[tuple[slice, slice, Array]]:
        """Only ever seeks forwards, which a compressed stream needs."""
        length = stop - start
        group = max(1, step * width // length)
        for left in range(0, width, group):
            columns = range(left, min(width, left + group))
            for low in range(0, length, step * width):
                count = min(length - low, step * width)
                tile = np.array([values(column * n_rows + start + low, count) for column in columns])
                yield slice(low, low + count), slice(left, columns.stop), tile.T

    if fortran:
        return StoredArray(n_rows, width, dtype, by_columns)

    def view(start: int, stop: int) -> Array:
        return map_file(file.fileno(), origin + start * width * dtype.itemsize, (stop - start, width), dtype)

    array = _by_rows(n_rows, width, dtype, lambda low, high: values(low * width, (high - low) * width))
    return array if isinstance(file, zipfile.ZipExtFile) else array._replace(view=view)


class _HeaderStream(NamedTuple):
    """NumPy reads as long a header as the file claims before it checks the length."""

    file: IO[bytes]

    def read(self, n_bytes: int) -> bytes:
        if n_bytes > MAX_NPY_HEADER_BYTES:
            raise ValueError(f"its header has {n_bytes:,} bytes, and the limit is {MAX_NPY_HEADER_BYTES:,}")
        return self.file.read(n_bytes)


def _npy_header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    npy: Any = np.lib.format
    try:
        major, _ = npy.read_magic(file)
        return (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(_HeaderStream(file))
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError) as error:
        raise InputError(f"{path} is truncated, damaged or not a NumPy file: {str(error)[:200]}") from None


def _npy(path: Path, file: IO[bytes], size: int) -> StoredArray:
    origin = file.tell()
    full_shape, fortran, dtype = _npy_header(path, file)
    shape = _matrix_shape(path, full_shape, dtype)
    present, needed = size - (file.tell() - origin), math.prod(shape) * dtype.itemsize
    _check_length(path, shape, needed, present)
    array = _dense(file, *shape, dtype, fortran)
    if present > needed:
        return array._replace(
            note=f"{path} has {present - needed:,} bytes after its array; they were not read"
        )
    return array


def _pick(path: Path, arrays: dict[str, Any], name: str | None) -> tuple[str, str]:
    """The name of the array to read, and a note. `arrays` holds each one's shape and dtype."""
    menu = listing([f"{key} {shape}" for key, (shape, _) in arrays.items()], most=20) or "no array"
    is_sparse = "data" in arrays and arrays.keys() & {"indptr", "format", "coords"}
    if is_sparse and ("shape" in arrays or {"indptr", "indices"} <= arrays.keys()):
        raise InputError(
            f"{path} holds a sparse matrix; convert it with "
            "numpy.save('x.npy', scipy.sparse.load_npz(path).toarray())"
        )
    if name is not None:
        if name.lstrip("/") not in arrays:
            raise InputError(f"{path} has no array {name!r}; it holds {menu}")
        return name.lstrip("/"), ""
    if len(arrays) == 1:
        return next(iter(arrays)), ""
    tables = [key for key, (shape, dtype) in arrays.items() if len(shape) == 2 and dtype.kind in "biuf"]
    if len(tables) != 1:
        raise InputError(f"{path} holds {menu}; choose one with --dataset NAME")
    return tables[0], f"read the array {tables[0]!r} of {path}; --dataset NAME picks another"


@contextmanager
def _npz(path: Path, file: IO[bytes], size: int, name: str | None) -> Iterator[StoredArray]:
    with zipfile.ZipFile(file) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        arrays = {}
        for key, info in members.items():
            if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{path} is encrypted, or compressed in a way that NumPy does not write")
            with archive.open(info) as member:
                shape, _, dtype = _npy_header(path, member)
            arrays[key] = shape, dtype
        key, note = _pick(path, arrays, name)
        info = members[key]
        if info.compress_type == zipfile.ZIP_STORED:  # zipfile would seek by reading all that lies before
            file.seek(info.header_offset + 26)
            start = info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            file.seek(start)
            yield _npy(path, file, min(info.file_size, size - start))._replace(note=note)
        else:
            with archive.open(info) as member:
                yield _npy(path, member, min(info.file_size, size * BEST_DEFLATE_RATIO))._replace(note=note)


@contextmanager
def _hdf5(path: Path, name: str | None) -> Iterator[StoredArray]:
    try:
        from spmd_kmeans.files.hdf5 import check_complete, find_arrays, open_hdf5
    except ImportError:
        raise InputError(f"reading {path} needs h5py; install it with: pip install h5py") from None

    with open_hdf5(path) as file:
        arrays, notes = find_arrays(path, file, name)
        key, note = _pick(path, {key: (data.shape or (), data.dtype) for key, data in arrays.items()}, name)
        data = arrays[key]
        shape = _matrix_shape(path, data.shape or (), data.dtype)
        note = "; ".join(filter(None, [note, *notes, *check_complete(path, data)]))
        array = _by_rows(*shape, data.dtype, lambda low, high: data[low:high])
        yield array._replace(note=note, least_rows=data.chunks[0] if data.compression else 1)


def _vecs(path: Path, file: IO[bytes], size: int, dtype: np.dtype[Any]) -> StoredArray:
    """Each vector is its length as an int32, then its values."""
    _, width = _matrix_shape(path, (0, int(_values_at(file, 0, 1, np.dtype("<i4"))[0])), dtype)
    record = np.dtype([("width", "<i4"), ("values", dtype, (width,))])
    if size % record.itemsize:
        raise InputError(
            f"{path} is truncated or damaged: {size:,} bytes are no whole number of vectors "
            f"of length {width:,}"
        )

    def get(low: int, high: int) -> Array:
        records = _values_at(file, low * record.itemsize, high - low, record)
        if len(odd := np.flatnonzero(records["width"] != width)):
            raise InputError(
                f"{path}, row {low + odd[0]:,} (counting from 0) has length {records['width'][odd[0]]:,}, "
                f"but the first has {width:,}"
            )
        return records["values"]

    def view(start: int, stop: int) -> Array:
        step = 1 + 2**20 // record.itemsize
        for low in range(start, stop, step):
            get(low, min(stop, low + step))  # checks the lengths
        return map_file(file.fileno(), start * record.itemsize, (stop - start,), record)["values"]

    return _by_rows(size // record.itemsize, width, dtype, get)._replace(view=view)


def _bin(path: Path, file: IO[bytes], size: int, dtype: np.dtype[Any]) -> StoredArray:
    """The numbers of rows and columns as uint32, then the values."""
    shape = _matrix_shape(path, tuple(_values_at(file, 0, 2, np.dtype("<u4")).tolist()), dtype)
    if (crop := CROP.search(path.name)) and int(crop[1]) * shape[1] * dtype.itemsize == size - 8:
        shape = min(shape[0], int(crop[1])), shape[1]  # the header may still be that of the whole file
    needed = math.prod(shape) * dtype.itemsize
    _check_length(path, shape, needed, size - 8)
    if needed < size - 8:
        raise InputError(
            f"{path} is longer than the {shape[0]:,} × {shape[1]:,} {dtype} values of its header"
        )
    return _dense(file, *shape, dtype, fortran=False)
