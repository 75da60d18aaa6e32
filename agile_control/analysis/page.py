"""An HTML page with zoomable plots that needs no network. All that is passed in stays text."""

import base64
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape, unescape
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agile_control.analysis.tables import printable
from agile_control.errors import InputError

COLOURS = ("#2563eb", "#ea580c", "#059669", "#9333ea", "#db2777", "#0891b2", "#ca8a04", "#475569")
# The browser enforces what the page promises: nothing is fetched, whatever a bag holds.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline';"
    " img-src data: blob:"
)
_MARKUP_KEYS = ("name", "text", "hovertext", "ticktext")  # plotly reads tags in these
_EXPORT = "<p><code>agile-control export</code> saves these plots and tables for a paper.</p>"
# Nothing that a page shows holds a "<", so its own tags are all that these can find.
_PART = re.compile(r"<(h2|summary|figcaption|table)>(.*?)</\1>", re.DOTALL)
_FIGURES = re.compile(r'id="figures">([^<]*)<')


class Plot(NamedTuple):
    """A plot as it was given to `Page.plot`."""

    title: str
    traces: list[dict[str, Any]]
    layout: dict[str, Any]


class Page:
    """Add parts from top to bottom, then `write`. Two half-width plots share a row."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title = title
        self._parts = [f"<header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p></header>"]
        self._figures: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        """Start a section, which is left out if it stays empty."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        """A line of explanation."""
        self._parts.append(f"<p>{escape(text)}</p>")

    def tiles(self, tiles: Iterable[tuple[str, str, str]]) -> None:
        """Headline figures as (label, value, tone). A tone is good, warn, bad or empty."""
        cells = "".join(
            f'<div class="{escape(tone)}"><b>{escape(value)}</b><span>{escape(label)}</span></div>'
            for label, value, tone in tiles
        )
        self._parts.append(f'<div class="tiles">{cells}</div>')

    def remarks(self, remarks: Iterable[tuple[str, str]]) -> None:
        """Sentences as (text, tone). A command in backticks is set as code."""
        items = "".join(f'<li class="{escape(tone)}">{escape(text)}</li>' for text, tone in remarks)
        items = re.sub(r"`(agile-control [a-z]+)`", r"<code>\1</code>", items)
        self._parts.append(f'<ul class="remarks">{items}</ul>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]], folded: str = "") -> None:
        """A table; with `folded`, hidden behind that label until it is clicked."""

        def row(tag: str, cells: Sequence[Any]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row("td", cells) for cells in rows)
        table = f'<div class="card"><table>{row("th", header)}{body}</table></div>'
        if folded:
            table = f"<details><summary>{escape(folded)}</summary>{table}</details>"
        self._parts.append(table)

    def plot(
        self,
        title: str,
        traces: Sequence[Mapping[str, Any]],
        layout: Mapping[str, Any],
        *,
        half: bool = False,
        linked: bool = False,
    ) -> None:
        """A figure in plotly's own terms. All `linked` plots zoom together along x."""
        self._parts.append(
            f'<figure class="card{" half" if half else ""}"><figcaption>{escape(title)}'
            f'</figcaption><div id="plot-{len(self._figures)}"></div></figure>'
        )
        self._figures.append({"data": _plain(traces), "layout": _plain(layout), "linked": linked})

    def write(self, path: Path) -> None:
        """Write the page as one file."""
        ours = files("agile_control.analysis")
        plotly = files("plotly") / "package_data" / "plotly.min.js"
        data = json.dumps({"colours": COLOURS, "figures": self._figures}).replace("<", "\\u003c")
        parts = [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(self._title)}</title>",
            f"<style>{(ours / 'page.css').read_text('utf-8')}</style></head><body><main>",
            re.sub(r"<h2>[^<]*</h2>(?=<h2>|$)", "", "".join(self._parts)),
            _EXPORT,
            f'</main><script type="application/json" id="figures">{data}</script>',
            f"<script>{plotly.read_text('utf-8')}</script>",
            f"<script>{(ours / 'page.js').read_text('utf-8')}</script></body></html>",
        ]
        path.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def read(path: Path) -> list[tuple[str, Plot | list[list[str]]]]:
    """A page's plots and tables, each with a name for its file. A table takes its heading's."""
    try:
        return list(_parts(path.read_text("utf-8")))
    except (ValueError, TypeError, LookupError):
        raise InputError(f"{path}: this is no whole report of agile-control") from None


def _parts(text: str) -> Iterator[tuple[str, Plot | list[list[str]]]]:
    figures = json.loads(_FIGURES.findall(text)[0], object_hook=_restored)["figures"]
    heading, folded, seen = "table", "", Counter[tuple[str, str]]()
    for tag, inner in _PART.findall(text.partition("</main>")[0]):
        part: Plot | list[list[str]]
        if tag == "figcaption":
            title, figure = printable(unescape(inner)), figures.pop(0)
            part = Plot(title, figure["data"], figure["layout"])
        elif tag == "table":
            title, folded = folded or heading, ""
            rows = (re.findall(r"<t[hd]>([^<]*)", row) for row in inner.split("<tr>")[1:])
            part = [list(map(unescape, row)) for row in rows]
        else:
            heading, folded = (unescape(inner), "") if tag == "h2" else (heading, unescape(inner))
            continue
        name = "-".join(re.findall(r"[a-z0-9]+", title.partition(";")[0].lower())[:8])[:80] or tag
        seen[tag, name] += 1
        yield (name if seen[tag, name] == 1 else f"{name}.{seen[tag, name]}"), part


def _restored(value: dict[str, Any]) -> Any:
    """Undoes `_plain`."""
    if "bdata" in value:
        return np.frombuffer(base64.b64decode(value["bdata"]), f"<{value['dtype']}")
    for key in value.keys() & _MARKUP_KEYS:
        texts = np.vectorize(lambda text: printable(unescape(str(text))), [object])(value[key])
        value[key] = np.asarray(texts).tolist()
    return value


def _plain(value: Any, markup: bool = False) -> Any:
    """As JSON values: arrays in plotly's compact form, and labels with their tags disarmed."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim == 1:
        # Single precision would blur the ticks of a long flight.
        dtype = "f8" if np.any(np.abs(value) > 1e3) else "f4"
        return {"dtype": dtype, "bdata": base64.b64encode(value.astype(f"<{dtype}").data).decode()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item, key in _MARKUP_KEYS) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, markup) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return escape(value, quote=False) if markup and isinstance(value, str) else value
