"""The noise and the random curves of each draw, in units of their standard deviations.

Under a right model, a draw from the posterior is as good as the truth. So within one draw the
noise values are independent and standard normal, whatever the design, the family or the gaps, and
so are the subjects' curves. Residuals from a posterior mean are not: that curve has followed them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial import legendre

from fdmix.data.covariates import covariate_table
from fdmix.geometry import domains
from fdmix.model import Cells
from fdmix.results.posterior.chunks import BLOCK, computed, lazy_array, map_threads, split
from fdmix.results.posterior.draws import Draws, ResponseDraws, Stream
from fdmix.specs import whole

N_SHAPES = 5  # a level, a trend and so on: the Legendre polynomials
_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 4e6, 40, 400


class Curves(NamedTuple):
    """The random curves of one source: the subjects, or a level's groups."""

    owner: np.ndarray  # (subject,): the position of its curve
    scores: np.ndarray  # (curve, response, shape, draw): standard normal, or 0 if it has no such
    squares: np.ndarray  # (curve, draw): the squared Mahalanobis length of all its coefficients
    size: int  # their number


@dataclass(frozen=True, eq=False)
class Standardised:
    """All that is random in some draws.

    Attributes
    ----------
    noise, predictor : list of array (observation, draw)
        For each response, the standardised noise and the latent curve that it is added to.
    deviations : list of array (observation,)
        The mean of the subject's own curve plus its noise, in their standard deviations.
    subjects : Curves
    """

    draws: Draws
    noise: list[np.ndarray]
    predictor: list[np.ndarray]
    deviations: list[np.ndarray]
    subjects: Curves

    @classmethod
    def of(cls, draws: Draws) -> Self:
        """Work through the subjects, a chunk at a time."""
        shapes = [(len(cells), draws.count) for cells in draws.observed]
        noise, predictor = ([np.empty(shape, np.float32) for shape in shapes] for _ in range(2))
        deviations = [np.empty(len(cells)) for cells in draws.observed]
        sigma = draws.sigma("subject").mean(axis=0)

        def fill(part: slice) -> tuple[np.ndarray, np.ndarray]:
            rng = np.random.default_rng(draws.seed_of(Stream.RESIDUALS, part))
            alpha = draws.alpha(part)
            curves = draws.inheritance.of(part).added_to(alpha)
            typical = np.pad(alpha.mean(axis=0), [(0, 0), (0, len(sigma) - alpha.shape[2])])
            for p, (response, seen) in enumerate(zip(draws.responses, draws.observed, strict=True)):
                done, columns = np.searchsorted(seen.subject, part.start), response.curve.columns
                for cells, mean in response.blocks(seen.of_subjects(part), curves):
                    own, psi = (
                        slice(done, done := done + len(cells)),
                        response.curve.of(cells),
                    )
                    predictor[p][own], noise[p][own] = mean, _noise(response, cells, mean, rng)
                    variance = np.sum(psi @ sigma[np.ix_(columns, columns)] * psi, axis=1)
                    total = np.sum(psi * typical[np.ix_(cells.subject, columns)], axis=1)
                    total += noise[p][own] @ response.sd / draws.count
                    deviations[p][own] = total / np.sqrt(variance + np.mean(response.sd**2))
            return _scores(draws, "subject", alpha)

        parts = map_threads(fill, draws.subject_chunks(draws.data))
        scores, squares = map(np.concatenate, zip(*parts, strict=True))
        subjects = Curves(np.arange(len(squares)), scores, squares, draws.model.n_basis)
        return cls(draws, noise, predictor, deviations, subjects)

    @classmethod
    def for_tests(cls, draws: Draws) -> Self:
        """Use as many draws as the size of the data allows."""
        count = np.clip(_VALUES / sum(map(len, draws.observed)), _FEWEST_DRAWS, _MOST_DRAWS)
        return cls.of(draws.thinned(int(count)))

    @classmethod
    def of_one_draw(cls, draws: Draws, seed: Any, part: slice | None = None) -> Self:
        """Use the draw that `seed` picks, and of a large study an excerpt."""
        seed = _checked(seed)
        chain, draw = np.random.default_rng([draws.seed, seed]).integers(draws.shape)
        one = draws.with_posterior(draws.posterior.isel(chain=[chain], draw=[draw]))
        return cls.of(
            replace(one.excerpt(part), seed=draws.seed + seed + (part.start if part else 0))
        )

    def covariate(self, p: int, name: str) -> pd.Series:
        """Return a covariate's value at each observation of one response."""
        data, cells = self.draws.data, self.draws.observed[p]
        return covariate_table(data, [name], cells.subject, cells.cell, self.draws.model.axis)[name]

    @cached_property
    def sources(self) -> list[Curves]:
        """The curves of each level, and then of the subjects."""
        draws = self.draws
        each = zip(draws.model.levels, draws.members, draws.inheritance.gamma, strict=True)
        levels = [
            Curves(members.group, *_scores(draws, level.name, gamma), level.model.n_basis)
            for level, members, gamma in each
        ]
        return [*levels, self.subjects]


def residuals(draws: Draws, seed: Any) -> xr.DataArray:
    """Return one draw's standardised noise on the cells of `y`."""
    y = draws.data["y"]
    seed, parts = _checked(seed), split(len(y), BLOCK / 4 / y[0].size)
    if draws.is_large:
        values = lazy_array(partial(_residuals_block, draws, seed), parts, *y.shape[1:])
        values = values if y.chunks else computed(values)
    else:
        values = _residuals_block(draws, seed, slice(0, len(y)))
    coords = {name: y[name].variable for name in ("subject", "response")}
    coords |= draws.model.axis.coords_of(draws.data)
    attrs = {"long_name": "quantile residual", "scale": "standard normal", "units": "1"}
    return xr.DataArray(values, coords, y.dims, "residual", attrs)


def _checked(seed: Any) -> int:
    return 0 if seed is None else whole("seed", seed, 0)


def _residuals_block(draws: Draws, seed: int, part: slice) -> np.ndarray:
    seen = Standardised.of_one_draw(draws, seed, part)
    values = np.full(seen.draws.data["y"].shape, np.nan)
    for p, (cells, noise) in enumerate(zip(seen.draws.observed, seen.noise, strict=True)):
        values[cells.subject, p, cells.cell] = noise[:, 0]
    return values


def _noise(
    response: ResponseDraws, cells: Cells, predictor: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the normal quantile of a uniform draw between F(y-) and F(y): (cell, draw)."""
    return response.model.law.normal_scores(
        cells.y[:, None], predictor, response.context(cells), rng
    )


def shape_weights(draws: Draws, source: str) -> np.ndarray:
    """Return what turns a source's coefficients into its shapes: (response, shape, basis)."""
    model, level = draws.model, draws.level(source)
    nodes, weights = legendre.leggauss(40)
    if domains.is_plane(model.axis.domain):
        weights = np.outer(weights, weights).ravel()
    shapes = np.zeros((len(model.responses), N_SHAPES, model.n_columns))
    for own, response, curve in zip(shapes, model.responses, model.curves, strict=True):
        # A subject's constant of a scalar only repeats what its curves say.
        if level is not None or not response.once:
            t = domains.lattice(domain := response.functions.domain, (nodes + 1) / 2)
            weighted = domains.polynomials(t, domain, N_SHAPES).T * weights
            own[:, curve.columns] = weighted * response.functions.covers(t) @ curve.at_centre(t)
    shapes = shapes[..., slice(model.n_basis) if level is None else level.columns]
    sizes = np.linalg.norm(shapes, axis=2, keepdims=True)
    return np.where(sizes > 1e-3 * sizes.max(axis=1, keepdims=True), shapes, 0)


def _scores(draws: Draws, source: str, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `Curves.scores` and `Curves.squares`, for coefficients (draw, curve, basis)."""
    level, shapes = draws.level(source), shape_weights(draws, source)
    root = np.linalg.cholesky(draws.flat("sigma" if level is None else f"sigma_{level.key}"))
    rows = np.concatenate(shapes)
    sd = np.linalg.norm(rows @ root, axis=2)[:, None]
    scores = np.moveaxis(coefficients @ rows.T / np.where(sd > 0, sd, 1), 0, -1)
    squares = np.square(coefficients @ np.linalg.inv(root).mT).sum(axis=2).T
    return scores.reshape(-1, *shapes.shape[:2], draws.count).astype(np.float32), squares
