"""A document as HTML: a fragment for a notebook, or a page that needs no other file."""

from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import count, zip_longest

from errorstrata.notes import Note
from errorstrata.report.documents.document import Document, Grid, Picture, Section
from errorstrata.report.formats.cells import cells_of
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
from errorstrata.report.pictures.canvas import as_svg

_STYLE = """
.errorstrata table { border-collapse: collapse; margin: .5em 0 1em; font-variant-numeric: tabular-nums;
  border-top: 1.5px solid; border-bottom: 1.5px solid; }
.errorstrata th, .errorstrata td { padding: .15em .65em; text-align: left; vertical-align: top; }
.errorstrata thead th { border-bottom: 1px solid; vertical-align: bottom; }
.errorstrata .number { text-align: right; }
.errorstrata td.number { white-space: nowrap; }
.errorstrata li.warning { list-style: none; margin: .4em 0; padding: .3em .7em; border-left: 4px solid #c77700;
  background: rgba(230, 159, 0, .12); }
.errorstrata nav ul { columns: 2 20em; list-style: none; margin: 0; padding: 0; }
.errorstrata nav .within { margin-left: 1.2em; }
.errorstrata .chapter { font-size: 1.35em; border-bottom: 1px solid; }
.errorstrata .heading th { padding: .55em 0 .15em; }
.errorstrata .wide { overflow-x: auto; }
.errorstrata dl { display: grid; grid-template-columns: max-content 1fr; gap: .15em 1.2em; }
.errorstrata dt { font-weight: 600; }
.errorstrata dd { margin: 0; }
.errorstrata p, .errorstrata li, .errorstrata dd { overflow-wrap: anywhere; }
"""
_PAGE_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff;
  max-width: 56em; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; }
h2 { font-size: 1.15em; margin: 1.7em 0 .4em; }
h3 { font-size: 1.05em; margin: 1.5em 0 .4em; }
a { color: #0b5394; }
figure { margin: 1em 0; }
figcaption { color: #555; font-size: .9em; }
img { max-width: 100%; }
@media screen { img { zoom: 1.25; } }
@page { margin: 18mm; }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; }
  img { max-height: 225mm; }
  h2, h3, .heading { break-after: avoid; }
  tr, figure, .short { break-inside: avoid; }
  .errorstrata .wide { overflow: visible; }
  .errorstrata th, .errorstrata td { padding: .15em .35em; }
  .errorstrata td:not(.number), .errorstrata th { overflow-wrap: anywhere; }
}
"""


def as_fragment(document: Document, with_contents: bool = False) -> str:
    return f"<style>{_STYLE}</style>\n{_body(document, 3, with_contents)}"


def as_page(document: Document) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<link rel="icon" href="data:,">\n'
        f"<title>{escape(document.title)}</title>\n<style>{_STYLE}{_PAGE_STYLE}</style>\n</head>\n"
        f"<body>\n{_body(document, 1, True)}\n</body>\n</html>\n"
    )


def _body(document: Document, level: int, with_contents: bool) -> str:
    """`level` is that of the title's heading."""
    parts = [_heading(document.title, level)]
    if document.findings:
        parts += [_heading(FINDINGS, level + 1), *(f"<p>{escape(finding)}</p>" for finding in document.findings)]
        parts += [_heading(FACTS, level + 1)] if document.facts else []
    facts = "".join(f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in document.facts)
    parts.append(f"<dl>{facts}</dl>")
    contents = contents_of(document) if with_contents else []
    if contents:
        parts += [_heading(CONTENTS, level + 1), f"<nav><ul>{''.join(map(_link, contents))}</ul></nav>"]
    if document.notes:
        parts += [_heading(NOTES, level + 1), f"<ul>{''.join(map(_note, document.notes))}</ul>"]
    numbers = count(1)
    anchors = {heading.title: heading.anchor for heading in contents if heading.section is None}
    for heading in outline_of(document):
        attributes = f' id="{heading.anchor}"' if contents else ""
        attributes += "" if heading.section else ' class="chapter"'
        parts.append(_heading(heading.title, level + 1 + heading.depth, attributes))
        if heading.section:
            parts += _parts(heading.section, numbers, anchors)
    return "\n".join(['<div class="errorstrata tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _heading(title: str, level: int, attributes: str = "") -> str:
    return f"<h{level}{attributes}>{escape(title)}</h{level}>"


def _link(heading: Heading) -> str:
    opening = '<li class="within">' if heading.depth else "<li>"
    return f'{opening}<a href="#{heading.anchor}">{escape(heading.title)}</a></li>'


def _note(note: Note) -> str:
    if note.is_warning:
        return f'<li class="warning"><strong>{WARNING}</strong> {escape(note)}</li>'
    return f"<li>{escape(note)}</li>"


def _parts(section: Section, figure_numbers: Iterator[int], anchors: Mapping[str, str]) -> Iterator[str]:
    for part in section.parts:
        if isinstance(part, str):
            yield f"<p>{escape(part)}</p>"
        elif isinstance(part, Picture):
            yield _figure(part, next(figure_numbers))
        elif part.shown is not None:
            yield _grid(part, [anchors.get(chapter) for chapter in part.leads_to])


def _figure(picture: Picture, number: int) -> str:
    source, caption = b64encode(as_svg(picture.figure)).decode(), escape(picture.caption)
    image = f'<img src="data:image/svg+xml;base64,{source}" alt="{caption}">'
    return f"<figure>{image}<figcaption><strong>Figure {number}.</strong> {caption}</figcaption></figure>"


def _cell(text: str) -> str:
    """Leading spaces line up decimal points, so each becomes a figure space."""
    words = text.lstrip(" ")
    return escape(words.rjust(len(text), "\u2007"))


def _grid(grid: Grid, targets: Sequence[str | None]) -> str:
    """Each row's first cell links to its target, if it has one."""
    header, is_number, rows = cells_of(grid)
    kinds = [' class="number"' if number else "" for number in is_number]

    def line(row: list[str] | str, tag: str, target: str | None = None) -> str:
        if isinstance(row, str):
            return f'<tr class="heading"><th colspan="{len(header)}">{escape(row)}</th></tr>'
        texts = list(map(_cell, row))
        texts[0] = f'<a href="#{target}">{texts[0]}</a>' if target else texts[0]
        cells = (f"<{tag}{kind}>{text}</{tag}>" for text, kind in zip(texts, kinds, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(line(row, "td", target) for row, target in zip_longest(rows, targets))
    table = f"<table><thead>{line(header, 'th')}</thead>\n<tbody>{body}</tbody></table>"
    style = "wide short" if len(rows) <= 25 else "wide"
    return f'<div class="{style}">{table}</div>'
