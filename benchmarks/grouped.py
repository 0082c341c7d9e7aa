"""Simulated curves in groups, from functions that no basis of fdmix holds exactly."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import fdmix

RESPONSES = {"continuous": "gaussian", "binary": "binary"}
EFFECTS = {"treated": 0.5, "dose": 0.3}  # constant in the first level's groups, and not
MEAN = "treated + dose + s(t)"
_CORRELATION = 0.6  # between the responses' scores
_NOISE = np.array([0.5, 1.0])


@dataclass(frozen=True)
class Design:
    """Each subject's group and the variance at each level, the subjects' own last."""

    groups: str | list[str]
    columns: dict[str, np.ndarray]
    variances: tuple[float, ...]
    components: tuple[float, ...] = (0.6, 0.3, 0.1)  # their shares of each level's variance

    @property
    def shares(self):
        """The true shares (response, source) of the latent variance."""
        variances = np.array([[*self.variances, noise] for noise in _NOISE])
        return variances / variances.sum(axis=1, keepdims=True)

    def draw(self, seed, n_locations=12):
        rng, t = np.random.default_rng(seed), np.linspace(0, 1, n_locations)
        first = next(iter(self.columns.values()))
        covariates = {"treated": first % 2, "dose": rng.normal(size=len(first))}
        mean = sum(EFFECTS[name] * values for name, values in covariates.items())
        latent = mean[:, None, None] + 0.5 * np.sin(2 * np.pi * t) - np.c_[[0, 0.5]]
        mixing = np.linalg.cholesky([[1, _CORRELATION], [_CORRELATION, 1]])
        levels = [*self.columns.values(), np.arange(len(first))]
        for k, (group, variance) in enumerate(zip(levels, self.variances, strict=True)):
            sd = np.sqrt(variance * np.array(self.components))
            scores = mixing @ rng.normal(size=(group.max() + 1, 2, len(sd)))
            latent = latent + (scores * sd @ _functions(t, k)[: len(sd)])[group]
        latent += rng.normal(size=latent.shape) * np.sqrt(_NOISE)[:, None]
        table = pd.DataFrame(self.columns | covariates).reset_index(names="curve")
        table = table.loc[table.index.repeat(len(t))].assign(
            t=np.tile(t, len(first)),
            continuous=latent[:, 0].ravel(),
            binary=(latent[:, 1].ravel() > 0).astype(int),
        )
        return fdmix.from_dataframe(table, subject="curve", t="t", responses=RESPONSES)


def _functions(t, level):
    """Return ever rougher functions (function, t), whose mean square is 1 by the trapezoid rule."""
    waves = [np.sin(frequency * t + level) for frequency in (5, 8, 11, 14, 17)]
    functions = np.array([1 + t * (level - 1) / 2, np.cos(np.pi * t + level), *waves])
    return functions / np.sqrt(np.trapezoid(functions**2, t))[:, None]


def repeated(n_groups, size):
    return Design("person", {"person": np.arange(n_groups * size) // size}, (0.8, 0.6))


def nested(n_schools=20, n_classes=3, size=3):
    classes = np.arange(n_schools * n_classes * size) // size
    return Design("school/room", {"school": classes // n_classes, "room": classes}, (0.5, 0.4, 0.6))


def crossed(n_speakers=16, n_words=12):
    speaker, word = np.divmod(np.arange(n_speakers * n_words), n_words)
    return Design(["speaker", "word"], {"speaker": speaker, "word": word}, (0.5, 0.4, 0.6))


DESIGNS = {
    "40 people, 4 curves each": repeated(40, 4),
    "The same with seven components": replace(
        repeated(40, 4), components=(0.5, 0.25, 0.12, 0.06, 0.04, 0.02, 0.01)
    ),
    "20 schools, 3 rooms of 3": nested(),
    "16 speakers by 12 words": crossed(),
    "5 people, 20 curves each": repeated(5, 20),
}
