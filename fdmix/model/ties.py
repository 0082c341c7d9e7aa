"""Tying each smooth in t to the functions of the subjects and groups: its `Frame`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdmix.geometry import domains
from fdmix.model.cells import Cells, multipliers
from fdmix.model.frames import Frame
from fdmix.model.functions import Curve
from fdmix.model.model import Model
from fdmix.model.response import ResponseModel

_NODES = {False: 600, True: 48}  # along a line, and along each axis of a surface
_UNSEEN = 1e-4  # a combination of columns this small, beside the largest, draws nothing
_NO_SHAPE = 1e-5  # of the largest loading


def with_ties(model: Model, seen: Sequence[Cells]) -> Model:
    """Return the model with a frame for each smooth in t, if its priors ask for that."""
    if model.settings.priors.shape_sd is None:
        return model
    each = zip(model.responses, model.curves, seen, strict=True)
    return replace(model, responses=tuple(_framed(*own, model.axis.part_names) for own in each))


def _framed(
    response: ResponseModel, curve: Curve, cells: Cells, names: str | Sequence[str]
) -> ResponseModel:
    formula, domain, frames = response.formula, response.functions.domain, []
    nodes = response.functions.nodes(_NODES[domains.is_plane(domain)])
    each = multipliers(formula, cells, names)
    share, scale = np.bincount(cells.design_row) / len(cells), response.scaling.column_scale.copy()
    for label, columns in formula.curves_in(domains.named(nodes, names)).items():
        values = formula.smooth_at(label, domains.named(nodes, names))
        known, n_penalised = ~np.isnan(values[:, 0]), columns.shape[1]
        functions = response.scaled_basis(curve, curve.at_centre(nodes[known]))
        turn, loadings = _turn(values[known], n_penalised, functions)
        mixing, sizes = _mixing(each[label] * np.sqrt(share)[:, None])
        scale[columns] = sizes[:, None]
        frames.append(Frame(columns, mixing, turn, loadings))
    scaling = replace(response.scaling, column_scale=scale, frames=tuple(frames))
    return replace(response, scaling=scaling)


def _turn(
    smooth: np.ndarray, n_penalised: int, functions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a frame's `turn` and `loadings`, from least squares at evenly spread nodes."""
    columns = np.insert(smooth, 0, 1, axis=1)
    norms = np.linalg.norm(columns, axis=0).clip(1e-300)
    coefficients = np.linalg.lstsq(columns / norms, functions, _UNSEEN)[0] / norms[:, None]
    own = np.round(coefficients[-n_penalised:], 7) + 0.0  # so that units change no bit of a draw
    turn, sizes, _ = np.linalg.svd(own)
    turn *= np.sign(turn[np.argmax(abs(turn).round(6), axis=0), np.arange(len(turn))])
    n_shapes = np.sum(sizes > _NO_SHAPE * np.linalg.norm(coefficients, 2))
    return turn, turn[:, :n_shapes].T @ own


def _mixing(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a frame's `mixing`, and the length of what it leaves of each multiplier."""
    mixing, left = np.eye(multipliers.shape[1]), multipliers.copy()
    sizes = np.linalg.norm(multipliers, axis=0)
    for k in range(len(mixing)):
        size = np.linalg.norm(left[:, k])
        if size > 1e-9 * sizes[k]:  # else it repeats the earlier ones, and is now 0
            slopes, sizes[k] = left[:, k] @ left[:, k + 1 :] / size**2, size
            left[:, k + 1 :] -= np.outer(left[:, k], slopes)
            mixing[:, k + 1 :] -= np.outer(mixing[:, k], slopes)
    return mixing, np.where(sizes > 0, sizes, 1)
