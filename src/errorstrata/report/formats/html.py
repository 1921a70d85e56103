"""A document as HTML: a fragment for a notebook, or a page that needs no other file."""

from base64 import b64encode
from html import escape

from errorstrata.report.documents.document import Document, Grid, Picture, Section, is_visible
from errorstrata.report.formats.cells import cells_of

_STYLE = """
.errorstrata table { border-collapse: collapse; margin: .5em 0 1em; font-variant-numeric: tabular-nums;
  border-top: 1.5px solid; border-bottom: 1.5px solid; }
.errorstrata th, .errorstrata td { padding: .15em .65em; text-align: left; vertical-align: top; }
.errorstrata thead th { border-bottom: 1px solid; }
.errorstrata .number { text-align: right; white-space: nowrap; }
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
figure { margin: 1em 0; }
figcaption { color: #555; font-size: .9em; }
img { max-width: 100%; }
@page { margin: 18mm; }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; }
  img { max-height: 225mm; }
  h2, .heading { break-after: avoid; }
  tr, figure, .short { break-inside: avoid; }
  .errorstrata .wide { overflow: visible; }
}
"""


def as_fragment(document: Document) -> str:
    return f"<style>{_STYLE}</style>\n{_body(document, 'h3', 'h4')}"


def as_page(document: Document) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<link rel="icon" href="data:,">\n'
        f"<title>{escape(document.title)}</title>\n<style>{_STYLE}{_PAGE_STYLE}</style>\n</head>\n"
        f"<body>\n{_body(document, 'h1', 'h2')}\n</body>\n</html>\n"
    )


def _body(document: Document, title: str, heading: str) -> str:
    facts = "".join(f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in document.facts)
    parts = [f"<{title}>{escape(document.title)}</{title}>", f"<dl>{facts}</dl>"]
    if document.notes:
        notes = "".join(f"<li>{escape(note)}</li>" for note in document.notes)
        parts.append(f"<{heading}>Notes</{heading}>\n<ul>{notes}</ul>")
    parts += [_section(section, heading) for section in filter(is_visible, [*document.sections, *document.closing])]
    return "\n".join(['<div class="errorstrata tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _section(section: Section, heading: str) -> str:
    parts = [f"<{heading}>{escape(section.title)}</{heading}>"]
    for part in section.parts:
        if isinstance(part, str):
            parts.append(f"<p>{escape(part)}</p>")
        elif isinstance(part, Picture):
            source, caption = b64encode(part.svg).decode(), escape(part.caption)
            image = f'<img src="data:image/svg+xml;base64,{source}" alt="{caption}">'
            parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
        elif part.shown is not None:
            parts.append(_grid(part))
    return "\n".join(parts)


def _cell(text: str) -> str:
    """Leading spaces line up decimal points, so each becomes a figure space."""
    words = text.lstrip(" ")
    return escape(words.rjust(len(text), "\u2007"))


def _grid(grid: Grid) -> str:
    header, is_number, rows = cells_of(grid)
    kinds = [' class="number"' if number else "" for number in is_number]

    def line(row: list[str] | str, tag: str) -> str:
        if isinstance(row, str):
            return f'<tr class="heading"><th colspan="{len(header)}">{escape(row)}</th></tr>'
        cells = (f"<{tag}{kind}>{_cell(cell)}</{tag}>" for cell, kind in zip(row, kinds, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    body = "\n".join(line(row, "td") for row in rows)
    table = f"<table><thead>{line(header, 'th')}</thead>\n<tbody>{body}</tbody></table>"
    style = "wide short" if len(rows) <= 25 else "wide"
    return f'<div class="{style}">{table}</div>'
