"""A document as text, HTML, Word, LaTeX, Markdown, JSON or a workbook."""
