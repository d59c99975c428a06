"""Which reader a file needs. It is known by its content, whatever its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from contextlib import nullcontext

import pyarrow as pa

from torchrel.errors import InputError
from torchrel.tables import arrays, delimited, hdf5, matlab, workbook
from torchrel.tables.cells import Cells
from torchrel.tables.header import Wanted
from torchrel.tables.options import Options
from torchrel.tables.text import decoded

_ZIP, _HDF5 = b"PK\x03\x04", b"\x89HDF\r\n\x1a\n"
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"\\(\xb5/\xfd": lambda data: pa.CompressedInputStream(pa.BufferReader(data), "zstd").read(),
}


def _members(data: bytes) -> list[str]:
    names = zipfile.ZipFile(io.BytesIO(data)).namelist() if data.startswith(_ZIP) else []
    return [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX/")]


def _unpacked(data: bytes) -> bytes:
    for mark, decompress in _COMPRESSIONS.items():
        if re.match(mark, data):
            return decompress(data)
    members = _members(data)
    if len(members) == 1 and not members[0].endswith(".npy"):
        return zipfile.ZipFile(io.BytesIO(data)).read(members[0])
    return data


def _binary(data: bytes, wanted: Wanted, options: Options) -> Cells | None:
    if data.startswith(b"\xd0\xcf\x11\xe0") or "content.xml" in _members(data):
        raise InputError("xls, ods and workbooks with a password are not supported; save it as CSV or xlsx")
    if data.startswith(b"PAR1"):
        return arrays.parquet(data, wanted)
    if data.startswith(_ZIP) and not all(name.endswith(".npy") for name in _members(data)):
        return workbook.cells(data, wanted, options.sheets, options.header, options.on_error == "skip")
    if data.startswith((_ZIP, b"\x93NUMPY")):
        return arrays.cells(arrays.numpy(data), wanted, options.sheets, options.header)
    is_hdf5 = any(data.startswith(_HDF5, start) for start in (0, 512, 1024, 2048))  # after a block of the writer's own
    if not (is_hdf5 or (data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"))):
        return None
    with hdf5.opened(data) if is_hdf5 else nullcontext(matlab.arrays(data)) as (found, has_objects):
        try:
            return arrays.cells(found, wanted, options.sheets, options.header)
        except InputError as error:
            raise InputError(f"{error}. {matlab.OBJECTS}") if has_objects else error from None


def cells(data: bytes, wanted: Wanted, options: Options) -> Cells:
    try:
        data = _unpacked(data)
        found = _binary(data, wanted, options)
    except InputError:
        raise
    except Exception as error:  # each of these libraries has its own many errors for a damaged file
        raise InputError(f"the file is damaged, cut off, or no table ({error}); save it again") from None
    if found is not None:
        return found
    # Files that were joined end to end have a byte-order mark each, and listings have page breaks.
    text = decoded(data, options.encoding, wanted.names).replace("\ufeff", "").replace("\f", "")
    if not text or text.isspace():
        return Cells.of({name: pa.array([], pa.string()) for name in wanted.names})
    return delimited.cells(text, wanted, options.separator, options.header)
