"""Tables that print what a reader needs: their notes, their long text, and only sound digits."""

import html
import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

# The classes that keep MathJax, in its versions 2 and 3, from reading dollar signs as formulas.
NOT_TYPESET = "tex2jax_ignore mathjax_ignore"
_LINE = 100


class Noted(pd.DataFrame):
    """A DataFrame that prints the lines of `attrs["notes"]` below itself."""

    @property
    def _constructor(self) -> type["Noted"]:
        return Noted

    def to_string(self, buf: Any = None, **options: Any) -> Any:  # type: ignore[override]
        """Render the table, as pandas does, and then its notes unless it goes to `buf`."""
        text = super().to_string(buf, **options)
        return text and "\n".join([text, *map(printable, self.attrs.get("notes", []))])

    def _repr_html_(self) -> str | None:
        table = pd.DataFrame(self)._repr_html_()  # type: ignore[operator]
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", []))
        return table and f'<div class="{NOT_TYPESET}">{table}{notes}</div>'


class Findings(pd.DataFrame):
    """The DataFrame of `Fit.check`, which prints as paragraphs since pandas would cut its text."""

    def paragraphs(self) -> list[tuple[str, str, str]]:
        """Return each row's finding, evidence and advice."""
        return list(zip(self["finding"], self["evidence"], self["advice"], strict=True))

    def _is_whole(self) -> bool:
        return {"finding", "evidence", "advice"} <= set(self.columns)

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
        blocks = [
            "\n".join(
                textwrap.fill(
                    printable(text), _LINE, initial_indent=lead, subsequent_indent="   ", **options
                )
                for lead, text in zip(
                    (f"{k}. ", "   Evidence: ", "   What to do: "), row, strict=True
                )
            )
            for k, row in enumerate(self.paragraphs(), start=1)
        ]
        return "\n".join(blocks) or "No check found a fault."

    def _repr_html_(self) -> str | None:
        if not self._is_whole():
            return None
        item = "<li><strong>{}</strong><br>Evidence: {}<br>What to do: {}</li>"
        items = "".join(item.format(*map(html.escape, row)) for row in self.paragraphs())
        return f'<ol class="{NOT_TYPESET}">{items}</ol>' if items else f"<p>{self!r}</p>"


def printable(text: str) -> str:
    """Spell out line breaks, and the control characters that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def rounded(value: float, spread: float, null: float = 0) -> str:
    """Return a number down to the second digit of its `spread`, such as its standard deviation.

    A ratio, whose `null` is 1, has two digits of its own at least, and never rounds to 1.
    """
    if null and 0 < value < np.inf:
        spread = min(spread if spread > 0 else np.inf, value, 9 * abs(value - null) or np.inf)
    if not np.isfinite(value) or not 0 < spread < np.inf:
        return "" if np.isnan(value) else f"{value:z.3g}"
    digits = int(1 - np.floor(np.log10(float(f"{spread:.2g}"))))
    if digits > 8 or abs(value) >= 1e9:
        value = round(value, digits)
        return f"{value:.{max(digits + int(np.floor(np.log10(abs(value)))), 0)}e}" if value else "0"
    return f"{round(value, digits):z.{max(digits, 0)}f}"


def p_text(p: float, least: float) -> str:
    """Return a p-value in two digits, or as below the `least` that is worth telling."""
    least = max(least, 0.001)
    if p <= least * (1 + 1e-9):
        return f"< {least:.2g}"
    return "" if np.isnan(p) else f"{p:.{2 + (p < 0.095)}f}"
