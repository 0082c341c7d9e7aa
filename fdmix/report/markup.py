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
from fdmix.results.posterior.tables import NOT_TYPESET

_DPI = 120
_CSS_DPI, _LEAST_CSS_DPI = 80, 56  # below the second, a figure scrolls and shrinks no further
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
h3 { margin: 2rem 0 0.5rem }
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
figcaption, footer { color: #555; font-size: 0.9rem }
footer { margin-top: 2rem }
img { max-width: 100%; vertical-align: top }
.wide img { min-width: min(var(--least), 44rem) }
@media (max-width: 30rem) { table { font-size: 0.8rem } th, td { padding: 0.2rem 0.3rem }
                            ol, ul { padding-left: 1.3rem } }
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


def table(rows: pd.DataFrame, *, index: bool = True) -> str:
    """Return a table of text."""
    return wide(rows.to_html(border=0, escape=True, index=index, classes="numbers"))


def figure(axes: Any, caption: str) -> str:
    """Return the figures of some axes as embedded images, and close them."""
    images = []
    for own in dict.fromkeys(panel.figure for panel in np.ravel(axes)):
        plt.close(own)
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
