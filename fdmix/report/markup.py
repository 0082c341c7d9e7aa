"""The pieces of a page. Whatever comes from the user is text, and never markup."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from fdmix._version import __version__
from fdmix.errors import collect_warnings
from fdmix.plots.canvas import LITERAL
from fdmix.results.posterior.tables import NOT_TYPESET

_DPI = 130
_LETTERS = 14  # of a legend, in an inch
_CSS_DPI, _LEAST_CSS_DPI = 80, 56  # below the second, a figure scrolls and shrinks no further
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
h3 { margin: 2rem 0 0.5rem }
h4 { margin: 1.5rem 0 0.3rem }
h2, h3, h4 { break-after: avoid }
tr { break-inside: avoid }
.note { break-before: avoid; margin-top: 0.4rem }
li { margin-bottom: 0.8rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #eee; overflow-wrap: normal }
td, thead th { text-align: right }
tbody th, thead th:first-child { text-align: left; vertical-align: top }
tbody th { font-weight: 500 }
.numbers td { white-space: nowrap }
caption { display: none }
figure { margin: 1.5rem 0; break-inside: avoid }
figcaption, footer, .note { color: #555; font-size: 0.9rem }
footer { margin-top: 2rem }
img { max-width: 100%; vertical-align: top }
.wide img { min-width: min(var(--least), 44rem) }
@media (max-width: 30rem) { table { font-size: 0.8rem } th, td { padding: 0.2rem 0.3rem }
                            ol, ul { padding-left: 1.3rem }
                            .numbers td { white-space: normal } }
@media print { body { font-size: 10.5pt; max-width: none; margin: 0 }
               table, figcaption, .note { font-size: 9pt }
               .table { break-inside: avoid }
               .wide { overflow: visible }
               .wide img { min-width: 0; max-height: 22cm; object-fit: contain } }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: 0.5rem 1rem }
"""


def page(title: str, body: Iterable[str]) -> str:
    """Return a whole document."""
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f'<body class="{NOT_TYPESET}"><h1>{escape(title)}</h1>\n'
        + "\n".join(body)
        + f"<footer>Made by fdmix {__version__}.</footer></body></html>\n"
    )


def element(tag: str, text: str) -> str:
    """Return a paragraph or a heading."""
    return f"<{tag}>{escape(text)}</{tag}>"


def warning(text: str) -> str:
    """Return a paragraph that stands out."""
    return f'<p class="warning">{escape(text)}</p>'


def wide(content: str) -> str:
    """Let content scroll sideways on a narrow screen."""
    return f'<div class="wide">{content}</div>'


def item(lead: str, text: str) -> str:
    """Return an entry of a list, with its first words in bold."""
    return f"<li>{element('strong', lead)} {escape(text)}</li>"


def table(rows: pd.DataFrame, title: str, note: str = "") -> str:
    """Return a table of text between its title and a note."""
    with pd.option_context("display.max_colwidth", None):
        cells = wide(rows.to_html(border=0, escape=True, classes="numbers"))
    below = f'<p class="note">{escape(note)}</p>' * bool(note)
    return f'<div class="table">{element("h4", title)}{cells}{below}</div>'


def figure(axes: Any, caption: str) -> str:
    """Return the figures of some axes as embedded images, and close them."""
    images = []
    for own in dict.fromkeys(panel.figure for panel in np.ravel(axes)):
        plt.close(own)
        _move_legends(own)
        own.set_dpi(_DPI)
        (canvas := FigureCanvasAgg(own)).draw()  # savefig would draw it twice
        image, width = io.BytesIO(), own.get_figwidth()
        pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        pixels.save(image, "png", compress_level=3)
        images.append(
            f'<img alt="{escape(caption)}" width="{width * _CSS_DPI:.0f}" '
            f'style="--least: {width * _LEAST_CSS_DPI:.0f}px" '
            f'src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
        )
    return f"<figure>{wide(''.join(images))}<figcaption>{escape(caption)}</figcaption></figure>"


def _move_legends(figure: Any) -> None:
    """Join a figure's legends into one below it, where they cover nothing."""
    boxes = [box for panel in figure.axes if (box := panel.get_legend())]
    entries = {
        text.get_text().replace("\n", " "): (handle, text)
        for box in boxes
        for handle, text in zip(box.legend_handles, box.get_texts(), strict=True)
    }
    if not entries:
        return
    for box in boxes:
        box.remove()
    fitting = int(figure.get_figwidth() * _LETTERS / (max(map(len, entries)) + 8))
    columns = int(np.clip(fitting, 1, len(entries)))
    handles, texts = zip(*entries.values(), strict=True)
    options = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    new = figure.legend(handles, ["name"] * len(entries), title="title", **options)
    heading = boxes[0].get_title()
    title = heading.get_text().partition("\n")[0].removeprefix("dots: observed")
    each = zip(
        [*new.get_texts(), new.get_title()], [*entries, title], [*texts, heading], strict=True
    )
    for text, words, old in each:
        text.set(text=words, fontproperties=old.get_fontproperties(), fontsize="small", **LITERAL)
    new.get_title().set_visible(bool(title))
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(entries) / columns + bool(title)))


def attempt(what: str, make: Callable[[], str], said: set[str]) -> str:
    """Return a part of the page, followed by its warnings that are not in `said`."""
    before = set(plt.get_fignums())
    with collect_warnings() as caught:
        try:
            part = make()
        except ValueError as error:  # such as a result over a size limit; the rest still serves
            part = warning(f"{what} Not drawn: {error}")
    for number in set(plt.get_fignums()) - before:
        plt.close(number)
    messages = [message for message in dict.fromkeys(map(str, caught)) if message not in said]
    said.update(messages)
    return part + "".join(map(warning, messages))
