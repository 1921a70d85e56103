"""Files are written whole or not at all, and never over the data."""

import errno
import os
import re
import secrets
import stat
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from errorstrata.errors import InputError
from errorstrata.report.formats.exports import PROPERTIES, SEAL_PROPERTY, seal_of
from errorstrata.report.formats.latex import as_latex, is_untouched_latex
from errorstrata.report.formats.latex_files import LatexReport
from errorstrata.report.formats.outline import FACTS, FINDINGS
from errorstrata.report.formats.word import is_untouched_word
from errorstrata.report.pictures.canvas import SIGNATURE

_HEAD_BYTES = 65_536
_JSON = re.compile(rb'\{\s*"format": \d+,\s*"errorstrata"')
# Under its title a report has facts, the number of units among them, but for these kinds.
_WITHOUT_FACTS = rb"(?:Analysis of [0-9,]+ responses|Repeated measures|Table for a manuscript)\n"
_TEXT = re.compile(
    _WITHOUT_FACTS + rb"=+\n|[^\n]*\n=+\n(?:(?:[^\n]+\n)*?(?:Units|Plots) +[0-9,]+\n|\nMeans of .*\n-+\n)"
)
_MARKDOWN = re.compile(
    rb"# " + _WITHOUT_FACTS + rb"|# [^\n]*\n\n(?:(?:- .*\n)*?- \*\*(?:Units|Plots):\*\* [0-9,]+\n|## Means of )"
)
# A report with findings has them first, and its facts under a heading.
_WITH_FINDINGS = re.compile(
    rf"[^\n]*\n(?:=+\n\n{FINDINGS}\n-+\n.*?\n{FACTS}\n-+\n|\n## {FINDINGS}\n.*?\n## {FACTS}\n\n- \*\*)".encode(), re.S
)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _lines(path: Path) -> bytes:
    """The head, with a line feed for any kind of line end."""
    return re.sub(rb"\r\n?", b"\n", _head(path))


def _is_workbook_report(path: Path) -> bool:
    """A report that someone has worked on is their workbook now."""
    with zipfile.ZipFile(path) as archive:

        def part(name: str) -> bytes:
            if name not in archive.namelist():
                return b""
            with archive.open(name) as member:
                return member.read(16 * _HEAD_BYTES)

        if SEAL_PROPERTY.encode() in (properties := part(PROPERTIES)):
            return seal_of(archive).encode() in properties
        book = ElementTree.fromstring(part("xl/workbook.xml"))
        sheets = [sheet.attrib["name"] for sheet in book.iterfind(".//{*}sheet")]
        # The first release left no property. Its reports end with the sheet "about", whose words are stored last.
        words = part("xl/sharedStrings.xml")
        # Any other program that saves it leaves its own build, or the day's date on the parts.
        if b'rupBuild="4505"' not in part("xl/workbook.xml") or archive.getinfo("xl/workbook.xml").date_time[0] != 1980:
            return False
        return sheets[-1:] == ["about"] and b"<t>item</t></si><si><t>text</t></si><si><t>Title</t>" in words


def _is_text_report(path: Path) -> bool:
    """Our text or our JSON. A line or two cannot be a table of data, so they may go too."""
    head = _lines(path)
    is_report = any(pattern.match(head) for pattern in (_TEXT, _WITH_FINDINGS, _JSON))
    return is_report or (len(head.splitlines()) < 3 and _is_plain_text(path))


def _is_markdown_report(path: Path) -> bool:
    return bool(_MARKDOWN.match(_lines(path))) or _is_text_report(path)


def _is_json_report(path: Path) -> bool:
    """Ours, or nothing that could be JSON data."""
    head = _head(path).removeprefix(b"\xef\xbb\xbf").lstrip()
    return bool(_JSON.match(head)) or (not re.match(rb"[\[{]\s*[^\s\]}]", head) and _is_text_report(path))


def _is_page_report(path: Path) -> bool:
    return b"<style>\n.errorstrata table {" in _lines(path) or (b"<" not in _head(path) and _is_text_report(path))


def _is_csv_report(path: Path) -> bool:
    return _head(path).removeprefix(b"\xef\xbb\xbf").startswith(b"response,stratum,source,")


def _is_drawing(path: Path) -> bool:
    """A map or a figure of ours, which is signed at the start of a PNG or SVG and at the end of a PDF."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 16 * _HEAD_BYTES))
        content = _head(path) + file.read()
    return SIGNATURE.encode() in content and b"xmlns:inkscape" not in content


def _is_plain_text(path: Path) -> bool:
    return b"\x00" not in _head(path)


# For each ending that people also give their own work: is an existing file a report of ours? A test that
# raises has said no. With any other ending, only a text report is replaced.
REPORT_TESTS: dict[str, Callable[[Path], bool]] = {
    ".xlsx": _is_workbook_report,
    ".docx": is_untouched_word,
    ".tex": is_untouched_latex,
    ".png": _is_drawing,
    ".pdf": _is_drawing,
    ".svg": _is_drawing,
    ".md": _is_markdown_report,
    ".csv": _is_csv_report,
    ".json": _is_json_report,
    ".html": _is_page_report,
    ".htm": _is_page_report,
}


def refuse_input(target: Path, sources: Sequence[str | Path]) -> None:
    written = os.path.expanduser(target)
    for source in map(os.path.expanduser, sources):
        if os.path.exists(written) and os.path.exists(source) and os.path.samefile(written, source):
            raise InputError(f"{target} is the input, and would be lost. Write to another file.")


def write_whole(target: Path, content: bytes | Iterable[bytes] | LatexReport) -> None:
    """Writes through a link, keeps an existing file's mode, and replaces nothing but a report."""
    try:
        named = Path(os.path.expanduser(target))
        if named.is_fifo() or named.is_char_device():
            if isinstance(content, LatexReport):
                content = as_latex(content.document)
            with named.open("wb") as stream:
                stream.writelines(_pieces(content))
        elif isinstance(content, LatexReport):
            _write_with_figures(target, content)
        else:
            _replace({target: content})
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{target} cannot be written: {reason}. Check the folder, and close the file if it is open."
        ) from None


def _refuse_other_work(target: Path, real: Path) -> None:
    if not os.access(real, os.W_OK) or not real.stat().st_mode & 0o222:
        raise InputError(f"{target} is read-only. Write to another file, or allow writing to it.")
    is_report = REPORT_TESTS.get(real.suffix.lower()) or REPORT_TESTS.get(target.suffix.lower(), _is_text_report)
    with suppress(Exception):  # A damaged or foreign file can fail in any way, and is then no report.
        if real.stat().st_size == 0 or is_report(real):
            return
    raise InputError(
        f"{target} exists and is not a report as errorstrata wrote it, so it may hold data or other work. "
        "Write to another file, or remove it first."
    )


def _pieces(content: bytes | Iterable[bytes]) -> Iterable[bytes]:
    return [content] if isinstance(content, bytes) else content


def _real(target: Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(target)))


def _write_with_figures(target: Path, report: LatexReport) -> None:
    """The folder lies beside the real file, even if `target` is a link to it."""
    real = _real(target)
    latex, figures = report.files(real.stem)
    files = {real.parent / path: content for path, content in figures.items()}
    new_folders = {path.parent for path in files if not path.parent.is_dir()}
    for folder in new_folders:
        if os.path.lexists(folder):
            raise InputError(f"{folder} is in the way of the report's figures. Write to another file, or move it.")
        # The figures of a private report are private too.
        is_private = real.is_file() and not real.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH)
        folder.mkdir(mode=0o700 if is_private else 0o777)
    try:
        _replace({**files, target: latex})
    except BaseException:
        for folder in new_folders:
            with suppress(OSError):
                folder.rmdir()
        raise


def _replace(files: Mapping[Path, bytes | Iterable[bytes]]) -> None:
    """No file takes its place until all have been checked, and written beside their places."""
    places = {target: _real(target) for target in files}
    for target, real in places.items():
        if real.is_file():
            _refuse_other_work(target, real)
        elif real.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    temporaries = {target: real.parent / f".errorstrata-{secrets.token_hex(6)}.tmp" for target, real in places.items()}
    try:
        for target, real in places.items():
            with temporaries[target].open("xb") as file:
                if real.is_file():
                    # Before the content goes in, so that a private report is never open to others.
                    _copy_access(real, temporaries[target], stat.S_IMODE(real.stat().st_mode))
                file.writelines(_pieces(files[target]))
                file.flush()
                os.fsync(file.fileno())
        for target, real in places.items():
            temporaries[target].replace(real)
    finally:
        for temporary in temporaries.values():
            with suppress(OSError, ValueError):
                temporary.unlink()


def _copy_access(real: Path, temporary: Path, mode: int) -> None:
    # Some file systems have neither owners nor modes, and only root may give a file away.
    if hasattr(os, "chown"):
        for owner, group in ((-1, real.stat().st_gid), (real.stat().st_uid, -1)):
            with suppress(OSError):
                os.chown(temporary, owner, group)
    with suppress(OSError):
        temporary.chmod(mode)
