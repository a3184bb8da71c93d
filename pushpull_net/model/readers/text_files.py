"""Finding a user's file and decoding it, however it was saved."""

import codecs
import io
import re
import zipfile
from pathlib import Path

from pushpull_net.model.validation import limits
from pushpull_net.model.validation.locations import quoted
from topology_server.common.errors import InputError, suggestion

_MARKS = (  # UTF-32 first, since its mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save it as .xlsx or CSV, under a name that ends so",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Office document; save the sheet as .xlsx with no password, or as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"MATLAB ": "a MATLAB file; write the matrix as CSV",
    b"{\\rtf": "rich text; save it as plain text",
}


def locate(name: str, folder: Path) -> Path:
    """The file that a scenario names, perhaps with Windows's backslashes."""
    try:
        for spelling in (name, name.strip().replace("\\", "/")):
            path = folder / Path(spelling).expanduser()
            if path.is_file():
                return path
        if path.exists():
            raise InputError(f"{quoted(name, 200)} is not a regular file")
        others = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot open {quoted(name, 200)}: {getattr(error, 'strerror', error)}") from None
    raise InputError(
        f"file not found: there is no {quoted(path.name)} in {quoted(path.parent, 200)}{suggestion(path.name, others)}"
    )


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    try:
        limits.require_within(path.stat().st_size, limit, "bytes in a file")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None


def require_small_archive(raw: bytes, limit: int) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError("the file is damaged, or is not of the kind that its name says") from None
    limits.require_within(size, limit, "bytes in a file, once unpacked,")


def decode(raw: bytes) -> tuple[str, list[str]]:
    """The text with plain newlines, and a note if its encoding had to be guessed."""
    for mark, what in _NOT_TEXT.items():
        if raw.startswith(mark):
            raise InputError(f"the file is {what}")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    notes = []
    if not marked and 0 in (head := raw[:4096]):
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        if 8 * head.count(0) < len(head):
            marked = None
    try:
        text = raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(f"the file is not valid {marked.upper()} text, at byte {error.start}") from None
        text = raw.decode("cp1252", "replace")
        line = raw.count(b"\n", 0, error.start) + 1
        notes.append(
            f"line {line} is not UTF-8, so the file was read as Windows-1252; if names look wrong, save it as UTF-8"
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a\0")
    if stray := re.search("\0", text):
        raise InputError(
            f"the file is not text: line {text.count(chr(10), 0, stray.start()) + 1} has a zero byte"
        )
    return text, notes
