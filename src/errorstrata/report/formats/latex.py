"""A document as a LaTeX file that needs only its figures. Its tables need only booktabs, array and longtable."""

import hashlib
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from errorstrata import limits
from errorstrata.report.documents.document import Document, Grid, Picture, Section
from errorstrata.report.documents.manuscript_parts import CaptionedTable
from errorstrata.report.formats.outline import (
    CONTENTS,
    FACTS,
    FINDINGS,
    NOTES,
    WARNING,
    Heading,
    contents_of,
    outline_of,
)
from errorstrata.report.formats.pages import PageTable, indent_of, page_tables, printable, printed_width, width_of

_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{array,booktabs,longtable,graphicx}
\usepackage{iftex}
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \usepackage{lmodern}
\else
  \usepackage{fontspec} % For another script than Latin, use xelatex and add \setmainfont{...} here.
\fi
\usepackage[hidelinks,bookmarks=false]{hyperref}
\makeatletter
% An entry of the contents has its page from the second run on.
\newcommand{\contentsentry}[2]{\@ifundefined{r@#1}{#2}{\hyperref[#1]{#2}\dotfill\pageref{#1}}}
\newcommand{\figurecaption}[1]{\def\@captype{figure}\small\caption{#1}}
\makeatother
\tracinglostchars=3 % A character that the font lacks is an error, and not a gap.
\setlength{\parindent}{0pt}
\setlength{\parskip}{4pt}
\setlength{\LTleft}{0pt}
\begin{document}
\raggedright"""
_SIZES = {10: r"\normalsize", 9: r"\small", 8: r"\footnotesize"}
# A table is one piece if it has up to this many lines, with its caption and footnotes; otherwise it may break.
_PAGE_LINES = 50
_LINE_LENGTH = 100

_SYMBOLS = {
    **{special: f"\\{special}" for special in "{}$&#_%"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these would be read as options of the \\ before them.
    "[": "{[}",
    "*": "{*}",
    "–": "--",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "′": "$'$",
    **{raised: rf"\textsuperscript{{{plain}}}" for raised, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺", "0123456789+", strict=True)},
    "⁻": r"\textsuperscript{$-$}",
    **{lowered: rf"\textsubscript{{{plain}}}" for lowered, plain in zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True)},
}
_GREEK_SYMBOLS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_TOKEN = re.compile(
    rf"(?P<greek>(?<![Ά-ώ])[{_GREEK_SYMBOLS}](?![Ά-ώ]))"  # a Greek letter alone is a symbol, and not part of a word
    r"|(?P<minus>(?<![^ (])-(?=\d))"
    r"|(?P<ligature>[-–](?=[-–])|'(?=')|,(?=,))"
    r"|."
)


def as_latex(document: Document, folder: str | None = None) -> bytes:
    """The pictures are PDF files in `folder`, under their names. Without a folder they are left out."""
    if folder is None:
        document = replace(
            document, sections=_without_pictures(document.sections), closing=_without_pictures(document.closing)
        )
    blocks = [_PREAMBLE, rf"\section*{{{escaped(document.title)}}}", *_opening(document)]
    figures = (_figure(picture, f"{folder}/{picture.name}.pdf") for picture in document.pictures())
    for heading in outline_of(document):
        if isinstance(heading.section, CaptionedTable):
            blocks.append(_captioned(heading.section))
        else:
            command = "subsubsection" if heading.depth else "subsection"
            blocks.append(rf"\{command}*{{{escaped(heading.title)}}}\phantomsection\label{{{heading.anchor}}}")
            blocks += _parts(heading.section, figures) if heading.section else []
    body = "\n\n".join([*filter(None, blocks), "\\end{document}\n"]).encode()
    return _seal(body) + b"\n" + body


def is_untouched_latex(path: Path) -> bool:
    """Whether errorstrata wrote this file, and nobody has changed it since."""
    try:
        with path.open("rb") as file:
            # Version control may have changed the ends of the lines.
            first, _, body = file.read(limits.FILE_BYTES).replace(b"\r\n", b"\n").partition(b"\n")
    except OSError:
        return False
    return first == _seal(body)


def _seal(body: bytes) -> bytes:
    return f"% Written by errorstrata. Checksum: {hashlib.sha256(body).hexdigest()}".encode()


def escaped(text: str) -> str:
    """LaTeX that prints the text, and does nothing else."""

    def replacement(match: re.Match[str]) -> str:
        character = match[0]
        if match.lastgroup == "greek":
            name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
            return f"$\\{name.capitalize() if character.isupper() else name.lower()}$"
        if match.lastgroup == "minus":
            return "$-$"
        symbol = _SYMBOLS.get(character, character)
        return f"{symbol}\\kern0pt{{}}" if match.lastgroup == "ligature" else symbol

    return _TOKEN.sub(replacement, " ".join(unicodedata.normalize("NFC", printable(text)).split()))


def _without_pictures(sections: Sequence[Section]) -> list[Section]:
    return [
        replace(section, parts=[part for part in section.parts if not isinstance(part, Picture)])
        for section in sections
    ]


def _opening(document: Document) -> list[str]:
    blocks = []
    if document.findings:
        blocks += [rf"\subsection*{{{FINDINGS}}}", *map(escaped, document.findings)]
        blocks += [rf"\subsection*{{{FACTS}}}"] if document.facts else []
    blocks.append("\\\\\n".join(rf"\textbf{{{escaped(label)}:}} {escaped(text)}" for label, text in document.facts))
    if contents := contents_of(document):
        blocks += [rf"\subsection*{{{CONTENTS}}}", "\\\\\n".join(map(_link, contents))]
    if document.notes:
        warning = rf"\textbf{{{WARNING}}} "
        items = "".join(f"\\item {warning if note.is_warning else ''}{escaped(note)}\n" for note in document.notes)
        blocks.append(f"\\subsection*{{{NOTES}}}\n\\begin{{itemize}}\n{items}\\end{{itemize}}")
    return blocks


def _link(heading: Heading) -> str:
    indent = r"\hspace*{1em}" if heading.depth else ""
    return rf"{indent}\contentsentry{{{heading.anchor}}}{{{escaped(heading.title)}}}"


def _figure(picture: Picture, path: str) -> str:
    """It does not float, and so stays with its table."""
    image = rf"\includegraphics[width={printed_width(picture):.2f}in]{{{path}}}"
    caption = rf"\figurecaption{{{escaped(picture.caption)}}}"
    return "\n".join([r"\medskip\begin{minipage}{\linewidth}\centering", image, caption, r"\end{minipage}"])


def _parts(section: Section, figures: Iterator[str]) -> list[str]:
    blocks = []
    for part in section.parts:
        if isinstance(part, str):
            blocks.append(escaped(part))
        elif isinstance(part, Picture):
            blocks.append(next(figures))
        elif part.shown is not None:
            blocks += [_tabular(table) if _is_short(table) else _longtable(table) for table in page_tables(part)]
    return blocks


def _captioned(section: CaptionedTable) -> str:
    grids = [part for part in section.parts if isinstance(part, Grid) and part.shown is not None]
    tables = [table for grid in grids for table in page_tables(grid)]
    caption = rf"\caption{{{escaped(section.title)}}}"
    footnotes = "\\par\n".join(escaped(part) for part in section.parts if isinstance(part, str))
    footnotes = f"{{\\footnotesize\\raggedright\n{footnotes}\\par}}"
    if len(tables) == 1 and _is_short(tables[0], caption + footnotes):
        lines = [r"\begin{table}[!htbp]", caption, r"\smallskip\centering", _tabular(tables[0]), r"\par\smallskip"]
        return "\n".join([*lines, footnotes, r"\end{table}"])
    return "\n\n".join([_longtable(tables[0], caption), *map(_longtable, tables[1:]), footnotes])


def _is_short(table: PageTable, text: str = "") -> bool:
    lines = len(text) / _LINE_LENGTH + text.count("\n")
    for row in table.cells.rows:
        if isinstance(row, str):
            lines += 1.5
        else:
            lines += max(math.ceil(len(cell) / width) for cell, width in zip(row, table.widths, strict=True))
    return lines <= _PAGE_LINES


def _tabular(table: PageTable) -> str:
    opening, columns, head, body = _pieces(table)
    return f"{{{opening}\n\\begin{{tabular}}[t]{{{columns}}}\n{head}\n{body}\n\\bottomrule\n\\end{{tabular}}}}"


def _longtable(table: PageTable, caption: str = "") -> str:
    opening, columns, head, body = _pieces(table)
    first = f"{caption}\\\\\n{head}\n\\endfirsthead\n" if caption else ""
    heads = f"{first}{head}\n\\endhead\n\\bottomrule\n\\endfoot"
    # Without a caption it takes no number from the tables that have one.
    uncounted = "" if caption else "\\addtocounter{table}{-1}"
    return f"{{{opening}\n\\begin{{longtable}}{{{columns}}}\n{heads}\n{body}\n\\end{{longtable}}{uncounted}}}"


def _pieces(table: PageTable) -> tuple[str, str, str, str]:
    """The settings, the columns' kinds, the head and the body."""
    header, is_number, rows = table.cells
    margin = r"\quad " if any(isinstance(row, str) for row in rows) else ""
    columns = []
    for at, width in enumerate(table.widths):
        longest = max((len(row[at]) for row in rows if not isinstance(row, str)), default=0)
        if longest <= width:
            columns.append("r" if is_number[at] else "l")
        else:
            side = r"\raggedleft" if is_number[at] else r"\raggedright"
            columns.append(rf">{{{side}\arraybackslash}}p{{{width / 2:g}em}}")
    lines = []
    for number, row in enumerate(rows):
        if isinstance(row, str):
            space = "\\addlinespace\n" if number else ""
            lines.append(rf"{space}\multicolumn{{{len(header)}}}{{l}}{{\textit{{{escaped(row)}}}}} \\*")
        else:
            lines.append(rf"{margin}{' & '.join(map(_cell, row))} \\")
    names = map(_column_heading, header, table.widths, is_number)
    head = f"\\toprule\n{margin}{' & '.join(names)} \\\\\n\\midrule"
    return rf"{_SIZES[table.size]}\setlength{{\tabcolsep}}{{0.5em}}", "".join(columns), head, "\n".join(lines)


def _column_heading(name: str, width: int, is_number: bool) -> str:
    """A long one is set on several lines, the last of which is level with the other headings."""
    if width_of(name) <= width:
        return escaped(name)
    lines = r"\\".join(map(escaped, textwrap.wrap(name, width, break_long_words=False)))
    return rf"\begin{{tabular}}[b]{{@{{}}{'r' if is_number else 'l'}@{{}}}}{lines}\end{{tabular}}"


def _cell(text: str) -> str:
    if indent := indent_of(text):
        return rf"\phantom{{{0:0{indent}d}}}{escaped(text)}"
    return escaped(text)
