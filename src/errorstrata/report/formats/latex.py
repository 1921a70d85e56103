"""A document as a LaTeX file that compiles alone. Its tables need only booktabs, array and longtable."""

import hashlib
import math
import re
import unicodedata
from pathlib import Path

from errorstrata import limits
from errorstrata.report.documents.document import Document, Grid, Section, is_visible
from errorstrata.report.documents.manuscript_parts import CaptionedTable
from errorstrata.report.formats.pages import PageTable, indent_of, page_tables, printable

_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{array,booktabs,longtable}
\usepackage{iftex}
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \usepackage{lmodern}
\else
  \usepackage{fontspec} % For another script than Latin, use xelatex and add \setmainfont{...} here.
\fi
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


def as_latex(document: Document) -> bytes:
    blocks = [_PREAMBLE, rf"\section*{{{escaped(document.title)}}}"]
    blocks.append("\\\\\n".join(rf"\textbf{{{escaped(label)}:}} {escaped(text)}" for label, text in document.facts))
    if document.notes:
        items = "".join(f"\\item {escaped(note)}\n" for note in document.notes)
        blocks.append(f"\\subsection*{{Notes}}\n\\begin{{itemize}}\n{items}\\end{{itemize}}")
    for section in filter(is_visible, [*document.sections, *document.closing]):
        blocks.append(_captioned(section) if isinstance(section, CaptionedTable) else _section(section))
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


def _section(section: Section) -> str:
    blocks = [rf"\subsection*{{{escaped(section.title)}}}"]
    for part in section.parts:
        if isinstance(part, str):
            blocks.append(escaped(part))
        elif isinstance(part, Grid) and part.shown is not None:
            blocks += [_tabular(table) if _is_short(table) else _longtable(table) for table in page_tables(part)]
    return "\n\n".join(blocks)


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
        longest = max(len(row[at]) for row in [header, *rows] if not isinstance(row, str))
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
    head = f"\\toprule\n{margin}{' & '.join(map(escaped, header))} \\\\\n\\midrule"
    return rf"{_SIZES[table.size]}\setlength{{\tabcolsep}}{{0.5em}}", "".join(columns), head, "\n".join(lines)


def _cell(text: str) -> str:
    if indent := indent_of(text):
        return rf"\phantom{{{0:0{indent}d}}}{escaped(text)}"
    return escaped(text)
