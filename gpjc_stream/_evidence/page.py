"""One self-contained HTML page. All text goes in as text: only this module writes markup."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from matplotlib.figure import Figure

from gpjc_stream._mrd.xml import xml_text

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FOOTER = "Made by gpjc-stream. Research software: not for diagnosis."


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(xml_text(text))}</{name}>"


class Page:
    """A page that grows from the top down."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [_tag("h1", title)]

    def verdict(self, level: str, headline: str, reasons: Iterable[str]) -> None:
        """A box with the conclusion. level: ``good``, ``doubtful`` or ``failed``."""
        items = "".join(_tag("li", reason) for reason in reasons)
        self._parts.append(
            f'<section id="verdict" class="{escape(level)}">{_tag("h2", headline)}<ul>{items}</ul></section>'
        )

    def section(self, heading: str, text: str, figure: Figure | None = None) -> None:
        """A heading, how to read what follows, and a figure."""
        self._parts.append(_tag("h2", heading) + _tag("p", text))
        if figure is not None:
            picture = io.BytesIO()
            figure.savefig(picture, format="png")
            source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
            self._parts.append(f'<img alt="{escape(xml_text(heading))}" src="{source}">')

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        lines = [(headings, "th"), *((row, "td") for row in rows)]
        body = "".join("<tr>" + "".join(_tag(tag, cell) for cell in row) + "</tr>" for row, tag in lines)
        self._parts.append(f'<div class="table"><table>{body}</table></div>')

    def html(self) -> str:
        style = files("gpjc_stream._evidence").joinpath("page.css").read_text("utf-8")
        return "\n".join(
            [
                '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                f"{_tag('title', self._title)}<style>{style}</style></head><body>",
                *self._parts,
                f"{_tag('footer', _FOOTER)}</body></html>\n",
            ]
        )
