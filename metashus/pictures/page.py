"""Builds an HTML page as a single file, with its style and images embedded.

The reports of a run and of a comparison use it. All text is escaped when it is added, so names from
a user's files cannot inject HTML.
"""

import base64
import io
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from metashus.base.errors import shown
from metashus.base.text import PathLike, write_text
from metashus.base.version import VERSION
from metashus.pictures.style import new_figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.4rem; } h2 { font-size: 1.15rem; margin-top: 2rem; }
.verdict { border-left: 6px solid #D55E00; background: #fdf1e8; padding: .6rem 1.1rem; }
.verdict.good { border-color: #0072B2; background: #e9f3fa; }
.verdict strong { font-size: 1.15rem; } .verdict ul { margin: .4rem 0; }
ul { padding-left: 1.3rem; } ul:empty { display: none; } h1, li, p { overflow-wrap: anywhere; }
pre { background: #f3f3f3; padding: .6rem 1rem; white-space: pre-wrap; overflow-wrap: anywhere; }
figure { display: inline-block; vertical-align: top; width: 32rem; max-width: 100%; margin: .5rem; }
figure.wide { width: 65rem; }
img { width: 100%; } figcaption, footer, aside { color: #555; font-size: .88rem; }
.scroll { overflow-x: auto; margin-bottom: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #ddd;
         vertical-align: top; overflow-wrap: break-word; }
td.whole { white-space: nowrap; } footer { margin-top: 2rem; }
@media (max-width: 36rem) {
  body { margin: 1rem auto; } figure { margin: .5rem 0; }
  th, td { font-size: .82rem; padding-right: .55rem; }
}
"""


def _html_list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _cell(text: str) -> str:
    """Return a table cell. Short texts like "1.2 ± 0.3" or "A → B" are kept on one line."""
    no_wrap = len(text) < 24 and ("±" in text or "→" in text)
    return ('<td class="whole">' if no_wrap else "<td>") + f"{escape(text)}</td>"


class Page:
    """An HTML page. Each method appends one part, and `write` saves the page."""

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

    def figure(self, draw: Callable[[Any], Any], caption: str, inches: Any = None) -> None:
        """Call `draw` with new axes, and embed the PNG image. `inches` is its width and height."""
        figure, (ax,) = new_figure()
        if inches:
            figure.set_size_inches(inches)
        wide = ' class="wide"' if figure.get_figwidth() > 8 else ""  # Half a page is too narrow.
        draw(ax)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
        data, text = base64.b64encode(buffer.getvalue()).decode(), escape(caption)
        self._parts.append(
            f'<figure{wide}><img alt="{text}" src="data:image/png;base64,{data}">'
            f"<figcaption>{text}</figcaption></figure>"
        )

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
            f"<title>{self._title}</title><style>{_STYLE}</style></head><body>\n"
            f"<h1>{self._title}</h1>\n" + "\n".join(self._parts) + "\n"
            f"<footer>Made by metashus {VERSION}.</footer></body></html>\n",
        )
        return Path(path)


def format_setting(value: Any) -> str:
    """Format a setting, or a nested table of settings, as one line of text."""
    if isinstance(value, Mapping):
        return ", ".join(
            f"{key} = {{{format_setting(v)}}}"
            if isinstance(v, Mapping)
            else f"{key} = {format_setting(v)}"
            for key, v in value.items()
        )
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return "; ".join(map(format_setting, value))
    if isinstance(value, list):
        # Passing through JSON rounds every float to six digits, at any depth of nesting.
        rounded = json.loads(json.dumps(value), parse_float=lambda x: float(f"{float(x):.6g}"))
        return shown(rounded)
    if value is None:
        return "default"
    return f"{value:.8g}" if isinstance(value, float) else str(value)
