"""Drawing names in any script, with whichever installed font has their characters."""

import functools
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

import numpy as np
from matplotlib import font_manager
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text

from fdmix.errors import warn

P = ParamSpec("P")
T = TypeVar("T")
_BOXES = "Last Resort"  # matplotlib's font that has a box for every character
_LISTED = 5


def legible(plot: Callable[P, T]) -> Callable[P, T]:
    """Make a function that returns axes give their text fonts that can show it, or warn once."""

    @functools.wraps(plot)
    def drawn(*arguments: P.args, **options: P.kwargs) -> T:
        axes: Any = plot(*arguments, **options)
        texts = [text for ax in np.ravel(axes) for text in ax.findobj(Text)]
        lost = "".join(_find_fonts(text) for text in texts if not _is_plain(text.get_text()))
        if lost:
            shown = " ".join(map(repr, list(dict.fromkeys(lost))[:_LISTED]))
            warn(
                f"No installed font has the characters {shown}, so the plot shows boxes for them. "
                "Install a font that has, such as one of Noto Sans, and start Python again; or "
                "rename what they label."
            )
        return axes

    return drawn


def _is_plain(words: str) -> bool:
    return words.isascii() and words.replace("\n", "").isprintable()


def _find_fonts(text: Text) -> str:
    """Add the fonts that `text` needs after its own; return the characters that none has."""
    words = text.get_text().replace("\r\n", "\n").translate({9: " ", 13: "\n"})
    text.set_text(words)
    families, lost = list(text.get_fontfamily()), ""
    for character in dict.fromkeys(words.replace("\n", "")):
        if not any(_has(family, character) for family in families):
            if other := _family_with(character):
                families.append(other)
            else:
                lost += character
    if lost:
        # matplotlib would warn again of each character, unless it is told to draw the boxes.
        boxes = [font.name for font in fontManager.ttflist if font.name.startswith(_BOXES)]
        families += boxes[:1]
        for character in "" if boxes else lost:
            warnings.filterwarnings("ignore", f"Glyph {ord(character)} ")
    text.set_fontfamily(families)
    return lost


def _has(family: str, character: str) -> bool:
    with suppress(OSError, RuntimeError, ValueError):  # not installed, or no longer
        path = findfont(FontProperties(family=[family]), fallback_to_default=False)
        return _file_has(path, character)
    return False


def _file_has(path: str, character: str) -> bool:
    with suppress(OSError, RuntimeError, ValueError):
        return bool(get_font(path).get_char_index(ord(character)))
    return False


def _family_with(character: str) -> str | None:
    """Return an installed family that has a character, if possible one without serifs."""
    _add_new_fonts()
    files = {font.name: font.fname for font in fontManager.ttflist}
    ranked = sorted(files, key=lambda name: ("Sans" not in name, "Mono" in name, name))
    # Files come first: matplotlib logs a line for each family that has no regular weight.
    having = (name for name in ranked if _file_has(files[name], character))
    return next((x for x in having if not x.startswith(_BOXES) and _has(x, character)), None)


@functools.cache
def _add_new_fonts() -> None:
    """Tell matplotlib of fonts that were installed since it made its list, which it keeps."""
    known = {font.fname for font in fontManager.ttflist}
    for path in set(font_manager.findSystemFonts()) - known:
        with suppress(OSError, RuntimeError, ValueError):  # such as a font of bitmaps
            fontManager.addfont(path)
