"""The HTML pages of reports and notebooks, with their figures embedded."""

import base64
import io
import json
from collections.abc import Callable, Mapping
from html import escape
from typing import Any

from metashus.base.document import Document
from metashus.base.errors import shown
from metashus.pictures.style import new_figure


class Page(Document):
    """A document that can also hold figures."""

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
