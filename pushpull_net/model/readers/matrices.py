"""Arrays as programs save them: .npy, .npz and Matrix Market. Nothing is unpickled."""

import io
import re
from pathlib import Path

import numpy as np

from pushpull_net.model.readers.text_files import decode, read_bytes, require_small_archive
from pushpull_net.model.validation import limits
from pushpull_net.model.validation.arrays import Data, to_data
from pushpull_net.model.validation.locations import quoted
from topology_server.common.errors import InputError

_BYTES_AN_ENTRY = 24  # a value, a row and a column


def read_matrix(path: Path) -> Data:
    read, expected = READERS[path.suffix.lower()]
    try:
        return to_data(read(path))
    except InputError:
        raise
    except Exception as error:  # numpy, scipy and zipfile let many kinds through on a damaged file
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read the file: {error.strerror}") from None
        raise InputError(f"not {expected}: {quoted(error, 120)[1:-1]}") from None


def _read_npy(path: Path) -> Data:
    return np.lib.format.open_memmap(path, mode="r")  # so that its size is known before it is read


def _read_npz(path: Path) -> Data:
    from scipy.sparse import load_npz

    most = _BYTES_AN_ENTRY * limits.ENTRIES
    raw = read_bytes(path, most)
    require_small_archive(raw, most)
    with np.load(io.BytesIO(raw)) as archive:
        if len(archive.files) == 1:
            return archive[archive.files[0]]
    matrix = load_npz(io.BytesIO(raw))
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # scipy's routines trust the indices
    return matrix


def _read_mtx(path: Path) -> Data:
    from scipy.io import mminfo, mmread

    text = decode(read_bytes(path))[0].strip() + "\n"
    if slip := re.search(r"^(?!%).*?([^-+0-9.eE\s]\S*)", text, re.MULTILINE):  # scipy would read 1,5 as 1
        raise InputError(
            f"line {text.count(chr(10), 0, slip.start()) + 1}: {quoted(slip[0], 40)} is not a number"
        )
    raw = text.encode()
    limits.require_within(
        max(mminfo(io.BytesIO(raw))[:3]), limits.ENTRIES, "entries, rows or columns in a matrix"
    )
    return mmread(io.BytesIO(raw))


READERS = {
    ".npy": (_read_npy, "an array of numbers as numpy.save writes one"),
    ".npz": (_read_npz, "one matrix, as scipy.sparse.save_npz or numpy.savez writes it"),
    ".mtx": (_read_mtx, "a Matrix Market file"),
}
