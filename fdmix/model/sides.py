"""A response's further formulas, for its noise and its extra zeros, and its law's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fdmix.families import Family, Law, Parameter
from fdmix.formula import MeanFormula
from fdmix.model.cells import Cells
from fdmix.model.scaling import Scaling
from fdmix.model.settings import Settings

PARTS = ("noise", "zeros")
# Of the prior of a log scale or of a zero's log odds, and of their change with a covariate's sd.
_PRIOR_SD = 2.5


@dataclass(frozen=True)
class Side:
    """One such formula, which has no random curve.

    Attributes
    ----------
    part : {"noise", "zeros"}
    formula : MeanFormula
    scaling : Scaling
    average : array (term,)
        Of its design, over the observations.
    """

    part: str
    formula: MeanFormula
    scaling: Scaling
    average: np.ndarray

    @classmethod
    def learn(
        cls, part: str, formula: MeanFormula, cells: Cells, centre: float, settings: Settings
    ) -> Self:
        """Return it for the cells with its design, given the centre of its prior."""
        formula.require_independent(cells.design)
        scaling = Scaling.identity(len(formula.columns))
        if settings.standardize:
            scaling = Scaling.learn(cells, formula, centre, 1.0)
            narrower = np.where(formula.penalty < 0, settings.priors.beta_sd / _PRIOR_SD, 1)
            scaling = replace(scaling, scale=1.0, column_scale=scaling.column_scale * narrower)
        return cls(
            part, formula, scaling, np.bincount(cells.design_row) @ cells.design / len(cells)
        )

    def to_dict(self) -> dict[str, Any]:
        """Return it as plain values that JSON can hold."""
        parts = {"formula": self.formula.to_dict(), "scaling": self.scaling.to_dict()}
        return {"part": self.part, "average": self.average.tolist()} | parts

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild what `to_dict` described."""
        formula = MeanFormula.from_dict(values["formula"])
        scaling = Scaling.from_dict(values["scaling"])
        return cls(values["part"], formula, scaling, np.array(values["average"], float))


def takes(law: Law, part: str) -> bool:
    """Return whether a law can have one of the `PARTS`."""
    return law.takes_zeros if part == "zeros" else law.scale_name is not None


def side_formulas(settings: Settings, families: Mapping[str, Family]) -> dict[str, dict[str, str]]:
    """Return each response's formulas by part. A shared one goes to those that can have it."""
    result: dict[str, dict[str, str]] = {name: {} for name in families}
    needs = {
        "noise": "a family with a scale: not binary, ordinal, binomial or Poisson. For a count, "
        "use fdmix.NegativeBinomial()",
        "zeros": "a count, fdmix.Binomial or fdmix.Gamma",
    }
    for part in PARTS:
        given = getattr(settings, part)
        able = [name for name, family in families.items() if takes(family.law, part)]
        if not isinstance(given, Mapping):
            given = dict.fromkeys(able or families, given)
        for name, text in given.items():
            if text is None or (part == "noise" and text.strip() == "1"):
                continue
            if name not in able:
                raise ValueError(
                    f"{part}= does not apply to {name!r}, which is {families[name]!r}. It needs "
                    f"{needs[part]}."
                )
            result[name][part] = text
    return result


def parameters_of(
    law: Law, y: np.ndarray, unit: float, noise: Side | None, settings: Settings
) -> tuple[Parameter, ...]:
    """Return the law's scale, which is fixed if it has none or a formula, and then its others."""
    prior = law.typical_log_scale, _PRIOR_SD
    if not settings.standardize:
        prior = 0.0, settings.priors.beta_sd
    if noise or not law.scale_name:
        prior = (noise.scaling.center if noise else 0.0) - float(np.log(unit)), 0.0
    return Parameter(law.scale_name or "", *prior, 0.0, unit), *law.others(y)
