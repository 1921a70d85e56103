"""The bytes of a file, unpacked, and the format that they show."""

import io
import os
import re
import sys
from importlib import import_module, resources
from pathlib import Path
from typing import IO, Any, TypeAlias

from errorstrata import limits
from errorstrata.errors import DataError, InputError, suggestion

Source: TypeAlias = str | os.PathLike[str] | IO[Any]
EXAMPLE = "example:"

_PACKED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
_FORMATS = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "SPSS": rb"\$FL[23]@",
    "SPSS portable": rb"(?s:.{0,200})SPSS PORT FILE",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "Parquet": rb"PAR1[\x00-\x1f]",
}
_EXPORT = "Save the table as CSV or xlsx."
_NOT_READ = {
    rb"%PDF-": ("a PDF document", "Get the table from its author as CSV or xlsx."),
    rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]": ("an R data file (rds or RData)", "In R, save it with write.csv."),
    rb"ARROW1\x00|FEA1\x00": ("an Arrow (Feather) file", "Save it as Parquet, or pass pandas.read_feather's table."),
    rb"SQLite format 3\x00": ("an SQLite database", _EXPORT),
    rb"\x89HDF": ("an HDF5 file", _EXPORT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05][\x95c}\]]": ("a Python pickle", _EXPORT),
    rb"\x00{12}\xc2\xea\x81\x63": ("a SAS catalogue of formats", "Name the sas7bdat file beside it."),
    rb"\x00\x01\x00\x00Standard (?:Jet|ACE)": ("an Access database", _EXPORT),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar[\x00 ]": ("a 7z, rar, zstd or tar archive", "Unpack it."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", _EXPORT),
    rb"\{\\rtf": ("an RTF document", _EXPORT),
    rb"(?i:\s*<(?:!doctype html|html|table)\b)": ("a web page (HTML)", f"Open it in a spreadsheet program. {_EXPORT}"),
    rb"\s*<\?xml": ("an XML file", f"Open it in a spreadsheet program. {_EXPORT}"),
    rb'\s*(?:\[\s*)?\{\s*"[^"\n]*"\s*:': ("a JSON file", "Save it as CSV, or pass pandas.read_json's table."),
}


def path_on_disk(source: Source) -> str | None:
    if isinstance(source, str | os.PathLike) and source != "-" and os.path.isfile(os.path.expanduser(source)):
        return os.path.abspath(os.path.expanduser(source))
    name = getattr(source, "name", None) if isinstance(source, io.BufferedReader | io.TextIOWrapper) else None
    return path_on_disk(name) if isinstance(name, str) else None


def read_bytes(path: Source) -> bytes:
    if isinstance(path, str) and path.startswith(EXAMPLE):
        return _example(path.removeprefix(EXAMPLE))
    try:
        if path == "-" or hasattr(path, "read"):
            stream: Any = getattr(sys.stdin, "buffer", sys.stdin) if path == "-" else path
            return _up_to_limit(stream, "The file is")
        with open(os.path.expanduser(path), "rb") as file:
            if os.fstat(file.fileno()).st_size > limits.FILE_BYTES:
                raise _too_large("The file is")
            return _up_to_limit(file, "The file is")
    except InputError:
        raise
    except UnicodeError:
        raise DataError("The open file cannot be read as text. Open it in binary mode, or give its path.") from None
    except (OSError, ValueError, TypeError) as error:
        raise DataError(
            f"{path} cannot be read: {getattr(error, 'strerror', None) or error}. Check the path."
        ) from None


def unpacked(content: bytes) -> bytes:
    """What a gzip, bzip2 or xz file holds. Any other is returned as it is."""
    for module, start in _PACKED.items():
        if re.match(start, content):
            try:
                with import_module(module).open(io.BytesIO(content)) as stream:
                    return _up_to_limit(stream, "Unpacked, the file is")
            except InputError:
                raise
            except Exception as error:  # Each of the three has errors of its own.
                raise DataError(f"The {module} file cannot be unpacked ({error}). Copy or pack it again.") from None
    return content


def format_of(content: bytes) -> str:
    """A key of `_FORMATS`, or "text". The file's name plays no part, since an upload may have none."""
    head = content[:1024].removeprefix(b"\xef\xbb\xbf")
    for name, start in _FORMATS.items():
        if re.match(start, head):
            return name
    for start, (name, remedy) in _NOT_READ.items():
        if re.match(start, head):
            raise DataError(f"This is {name}, which errorstrata does not read. {remedy}")
    return "text"


def _up_to_limit(stream: IO[Any], subject: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(1 << 20):
        content.write(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
        if content.tell() > limits.FILE_BYTES:
            raise _too_large(subject)
    return content.getvalue()


def _too_large(subject: str) -> DataError:
    return DataError(
        f"{subject} larger than the limit of {limits.FILE_BYTES:,} bytes. Read it with pandas or polars, and "
        "pass the table in Python."
    )


def _example(name: str) -> bytes:
    folder = resources.files("errorstrata") / "examples"
    known = sorted(Path(file.name).stem for file in folder.iterdir() if file.name.endswith(".csv"))
    if name not in known:
        raise DataError(f"There is no example {name!r}. {suggestion(name, known)}")
    return (folder / f"{name}.csv").read_bytes()
