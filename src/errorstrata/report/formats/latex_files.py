"""A LaTeX report with its figures, which are PDF files in a folder beside it."""

import io
import zipfile
import zlib
from dataclasses import dataclass

from errorstrata.report.documents.document import Document, file_name_of
from errorstrata.report.formats.latex import as_latex
from errorstrata.report.pictures.canvas import copy_as_file


@dataclass(frozen=True)
class LatexReport:
    """It becomes files only once it has a name, since the folder is named after it."""

    document: Document

    def files(self, stem: str) -> tuple[bytes, dict[str, bytes]]:
        """The content of `stem`.tex, and each figure by its path from there."""
        folder = folder_of(stem)
        figures = {
            f"{folder}/{picture.name}.pdf": copy_as_file(picture.figure, "pdf").content
            for picture in self.document.pictures()
        }
        return as_latex(self.document, folder), figures


def folder_of(stem: str) -> str:
    """A name that had to be changed gets a checksum, so that two reports never share a folder."""
    plain = file_name_of(stem)
    if plain != stem:
        plain = f"{plain}-{zlib.crc32(stem.encode(errors='replace')):08x}".lstrip("-")
    return f"{plain}-figures"


def as_latex_zip(document: Document, stem: str = "report") -> bytes:
    """One file to download, which unpacks to `stem`.tex and its folder of figures."""
    stem = file_name_of(stem) or "report"
    latex, figures = LatexReport(document).files(stem)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, part in {f"{stem}.tex": latex, **figures}.items():
            archive.writestr(path, part)
    return content.getvalue()
