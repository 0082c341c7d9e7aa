"""The covariates' effects on each response, on the scales that people publish."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fdmix.data.dataset import response_units
from fdmix.geometry.spacing import evenly
from fdmix.model import ResponseModel
from fdmix.report import markup, words
from fdmix.report.comparisons import Comparison, adjustment, comparisons
from fdmix.report.words import Estimate, summarised
from fdmix.results.population.averages import average_mean
from fdmix.results.population.companions import warn_of_companions
from fdmix.results.population.effects import own_columns
from fdmix.results.population.whom import Population
from fdmix.results.posterior.draws import Draws

_PLACES, _COSTLY_PLACES = 200, 24  # over which an effect is averaged


@dataclass(frozen=True, eq=False)
class Effects:
    """Those on one response, averaged over the locations at which it was observed."""

    draws: Draws
    position: int

    @property
    def model(self) -> ResponseModel:
        """The response's."""
        return self.draws.model.responses[self.position]

    @property
    def factor(self) -> int:
        """What a difference is multiplied by, to be in `units`."""
        return 100 if self.model.law.is_share else 1

    @property
    def units(self) -> str:
        """Those of a difference."""
        own = response_units(self.draws.data, self.model.name)
        return "percentage points" if self.model.law.is_share else own

    @property
    def measure(self) -> str:
        """What the response's expected value is called."""
        if self.model.family.success is not None:
            return "probability"
        if self.model.family.categories:
            return "mean level"
        return "proportion" if self.model.law.is_share else "mean"

    def varies(self, name: str) -> bool:
        """Return whether the formula lets a covariate's effect change along t."""
        t = self.draws.model.axis.names
        each = (used for own in self.model.all_formulas for used in own.column_variables)
        return any(name in used and t & {*used} for used in each)

    @cached_property
    def rows(self) -> list[tuple[Comparison, dict[str, Estimate]]]:
        """Each comparison with its "difference", and any ratio for a "subject" or "population"."""
        each = list(comparisons(self.draws, self.model.formula))
        for name in dict.fromkeys(own.name for own in each):
            warn_of_companions(self.draws, [name])
        return [(own, self._estimates(own)) for own in each]

    def table(self) -> str:
        """Return them as a table, under a note on how to read it."""
        if not self.rows:
            return ""
        law, of = self.model.law, "odds ratio" if self.model.law.is_share else "ratio of means"
        heads = {
            "subject": f"{law.ratio[1].capitalize()} for a given subject" if law.ratio else "",
            "population": f"{of.capitalize()} in the population",
            "difference": f"Difference in {self.measure}" + f", {self.units}" * bool(self.units),
        }
        cells = [
            {heads[key]: words.with_interval(x, key != "difference") for key, x in own.items()}
            for _, own in self.rows
        ]
        rows = pd.DataFrame(cells, [own.label for own, _ in self.rows])
        title = f"Effects on {words.response(self.draws, self.model)}"
        return markup.table(rows, title, " ".join(self._notes()))

    def _notes(self) -> list[str]:
        draws, kinds, t = self.draws, self.rows[0][1], words.location(self.draws)
        notes = ["In brackets are 95% credible intervals.", adjustment(draws, self.model.formula)]
        if not self.model.once:
            notes += [f"Subjects are compared at the same {t}, and the result is averaged over it."]
        if changing := [words.column(draws, x.name) for x, _ in self.rows if self.varies(x.name)]:
            notes += [f"The effect of {words.listed(changing)} may change with {t}."]
        if "subject" in kinds:
            notes += [
                "A ratio for a given subject compares two who are otherwise alike, as in a mixed "
                "model. The other columns compare averages of the whole population."
            ]
        if "subject" in kinds and self.model.side("zeros"):
            notes += ["Only the population's columns include the extra zeros."]
        if draws.model.event:
            notes += ["These are the effects had nobody left through the event."]
        return notes

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Locations and weights that stand for those of the observations."""
        t = np.sort(self.draws.observed[self.position].t)
        most = _PLACES if self.model.family.exact else _COSTLY_PLACES
        if len(np.unique(t)) > most:
            t = t[evenly(len(t), most)]
        return np.unique(t, return_counts=True)

    def _estimates(self, compared: Comparison) -> dict[str, Estimate]:
        draws, model, (t, weights) = self.draws, self.model, self._places
        response, name = draws.responses[self.position], compared.name
        who = Population({x: np.full(len(t), own) for x, own in compared.fixed.items()}, {})
        ends = compared.low, compared.high
        low, high = (own_columns(draws, model, name, x, t, who) for x in ends)
        known = ~np.isnan(high - low).any(axis=1)
        share = weights[known] / weights[known].sum()
        latent = response.beta @ (share @ (high - low)[known]) + (0 if known.any() else np.nan)
        if model.family.exact:
            return {"difference": summarised(latent)}
        result = {}
        with np.errstate(all="ignore"):
            if model.law.ratio:
                result["subject"] = summarised(np.exp(latent), ratio=True)
            everyone = (who.setting(name, x, len(t)) for x in ends)
            each = [average_mean(draws, response, t, own, latent=False) for own in everyone]
            low, high = (own[:, known] @ share + 0 * latent for own in each)
            if model.law.is_share:
                result["population"] = summarised(high / (1 - high) * (1 / low - 1), ratio=True)
            elif model.law.takes_zeros and (model.sides or model.slopes or not model.law.ratio):
                result["population"] = summarised(high / low, ratio=True)
        return result | {"difference": summarised(self.factor * (high - low))}
