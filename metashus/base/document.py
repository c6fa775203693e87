"""Builds HTML from text and tables: a whole page in one file, or a fragment for a notebook.

All text is escaped when it is added, so names from a user's files cannot inject HTML.
"""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from metashus.base.text import PathLike, write_text
from metashus.base.version import VERSION

#: Every rule applies within the class ``metashus`` only, so a notebook keeps its own style.
_STYLE = """
.metashus { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
            max-width: 68rem; padding: 0 1rem; }
body.metashus { margin: 2rem auto; } div.metashus { font-size: 14px; padding: .5rem; }
.metashus h1 { font-size: 1.4em; } .metashus h2 { font-size: 1.15em; margin-top: 2rem; }
.metashus .verdict { border-left: 6px solid #D55E00; background: #fdf1e8; padding: .6rem 1.1rem; }
.metashus .verdict.good { border-color: #0072B2; background: #e9f3fa; }
.metashus .verdict strong { font-size: 1.15em; } .metashus .verdict ul { margin: .4rem 0; }
.metashus ul { padding-left: 1.3rem; } .metashus ul:empty { display: none; }
.metashus :is(h1, li, p, pre) { overflow-wrap: anywhere; }
.metashus pre { background: #f3f3f3; padding: .6rem 1rem; white-space: pre-wrap; }
.metashus figure { display: inline-block; vertical-align: top; width: 32em; max-width: 100%;
                   margin: .5rem; }
.metashus figure.wide { width: 65em; } .metashus img { width: 100%; }
.metashus :is(figcaption, footer, aside) { color: #555; font-size: .88em; }
.metashus .scroll { overflow-x: auto; margin-bottom: 1rem; }
.metashus .scroll table { border-collapse: collapse; font-variant-numeric: tabular-nums;
                          margin: 0; color: inherit; font-size: inherit; table-layout: auto; }
.metashus .scroll :is(th, td) { text-align: left; padding: .25rem 1.2rem .25rem 0; background: #fff;
    border-bottom: 1px solid #ddd; vertical-align: top; overflow-wrap: break-word; }
.metashus td.whole { white-space: nowrap; } .metashus footer { margin-top: 2rem; }
@media (max-width: 36rem) {
  body.metashus { margin: 1rem auto; } .metashus figure { margin: .5rem 0; }
  .metashus .scroll :is(th, td) { font-size: .82rem; padding-right: .55rem; }
}
"""


def _html_list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _cell(text: str) -> str:
    """Return a table cell. Short texts like "1.2 ± 0.3" or "A → B" are kept on one line."""
    no_wrap = len(text) < 24 and ("±" in text or "→" in text)
    return ('<td class="whole">' if no_wrap else "<td>") + f"{escape(text)}</td>"


class Document:
    """An HTML document. Each method appends one part. `write` or `fragment` gives the whole."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = escape(title), list[str]()

    def verdict(self, headline: str, details: Iterable[str], good: bool) -> None:
        """Add the box with the verdict, which is blue if `good` and orange otherwise."""
        kind = "verdict good" if good else "verdict"
        content = f"<strong>{escape(headline)}</strong>{_html_list(details)}"
        self._parts.append(f'<section class="{kind}">{content}</section>')

    def items(self, heading: str, items: Sequence[str]) -> None:
        """Add a heading and a list. Add nothing if the list is empty."""
        if items:
            self.heading(heading)
            self._parts.append(_html_list(items))

    def aside(self, text: str) -> None:
        """Add a remark in small print."""
        self._parts.append(f"<aside>{escape(text)}</aside>")

    def paragraph(self, text: str, code: str = "") -> None:
        """Add a paragraph, followed by a block of `code` if there is any."""
        block = f"<pre>{escape(code)}</pre>" if code else ""
        self._parts.append(f"<p>{escape(text)}</p>{block}")

    def heading(self, text: str) -> None:
        """Add a section's heading."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Add a table of text."""
        lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)]
        lines += ["".join(map(_cell, row)) for row in rows]
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        self._parts.append(f'<div class="scroll"><table>{body}</table></div>')

    def write(self, path: PathLike) -> Path:
        """Write the page, and return its path."""
        write_text(
            path,
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>"
            '<body class="metashus">\n'
            f"<h1>{self._title}</h1>\n" + "\n".join(self._parts) + "\n"
            f"<footer>Made by metashus {VERSION}.</footer></body></html>\n",
        )
        return Path(path)

    def fragment(self) -> str:
        """Return the document as one element, for a notebook."""
        title = f"<p><strong>{self._title}</strong></p>" if self._title else ""
        return f'<div class="metashus"><style>{_STYLE}</style>{title}{"".join(self._parts)}</div>'
