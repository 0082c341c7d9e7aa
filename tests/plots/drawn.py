"""Reading back what a plot shows."""

import numpy as np


def band(ax, number=0):
    """Return the lower and upper edges of a shaded band."""
    x, y = ax.collections[number].get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


def words(artists):
    return [text.get_text() for text in artists]
