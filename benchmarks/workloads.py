"""The posteriors on which samplers are compared, stated once for fdmix and for the others."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate

import fdmix
from benchmarks import tables
from benchmarks.common import quiet_fit
from benchmarks.samplers.model import BETA_SD, NOISE, Chain, Model, State, quantities

PROBE = np.array([0, 7, 15, 22, 29]) / 29
MOST_DRAWS = 20_000
MOST_SHARED_LOCATIONS = 100


def settings(mean, n_basis):
    """Return the arguments of `fdmix.fit` that give it the other samplers' priors."""
    covariance = fdmix.InverseWishart(df=2 * n_basis + 2, scale=1.0)
    return {
        "mean": mean,
        "basis": fdmix.BSpline(n_basis=n_basis),
        "standardize": False,
        "priors": fdmix.Priors(beta_sd=BETA_SD, noise=NOISE, covariance=covariance),
    }


@dataclass(frozen=True)
class Workload:
    """A long table with t from 0 to 1. Both means are an intercept plus the columns `terms`."""

    table: pd.DataFrame
    gaussian: str
    binary: str
    terms: tuple[str, ...]
    n_basis: int

    def data(self):
        return tables.dataset(self.table, {self.gaussian: "gaussian", self.binary: "binary"})

    def settings(self):
        return settings(" + ".join(self.terms), self.n_basis)

    def model(self):
        """Return the same posterior as plain arrays, built without fdmix."""
        table = self.table
        subject = pd.factorize(table["subject"], sort=True)[0]
        slot, grid = pd.factorize(table["t"], sort=True)
        shared = len(grid) <= MOST_SHARED_LOCATIONS
        if not shared:
            slot = table.groupby("subject").cumcount().to_numpy()

        def spread(rows, fill):
            result = np.full((subject.max() + 1, slot.max() + 1, rows.shape[1]), fill)
            result[subject, slot] = rows
            return result

        y = spread(table[[self.gaussian, self.binary]].to_numpy(float), np.nan)
        rows = np.column_stack([np.ones(len(table)), table[list(self.terms)].to_numpy(float)])
        design = rows[np.unique(slot, return_index=True)[1]][None]
        if not np.array_equal(design[0, slot], rows):
            design = spread(rows, 0.0)
        basis = self._splines(grid)[None] if shared else spread(self._splines(table["t"]), 0.0)
        return Model(y.transpose(2, 0, 1).copy(), design, basis, self._splines(PROBE))

    def _splines(self, t):
        knots = np.pad(np.linspace(0, 1, self.n_basis - 2), 3, mode="edge")
        return interpolate.BSpline.design_matrix(np.array(t, dtype=float), knots, 3).toarray()


def simulated(n_subjects=250, n_basis=8, seed=1, **options):
    """Return the paper's generator with quadratic means: by default, the standard workload."""
    data = fdmix.simulate(n_subjects, cross_correlation=0.8, seed=seed, **options)
    y = data["y"].transpose("response", "subject", ...)
    table = pd.DataFrame({name: y.sel(response=name).values.ravel() for name in y.response.values})
    table["subject"] = np.repeat(np.arange(n_subjects), y.shape[2])
    table["t"] = _unit(np.broadcast_to(data["t"].values, y.shape[1:]).ravel())
    table["t_squared"] = table["t"] ** 2
    return Workload(table, "continuous", "binary", ("t", "t_squared"), n_basis)


def pbcseq():
    return _scaled(tables.pbcseq(), "bili", "hepato", ("age", "t"), 5)


def creighton(folder):
    return _scaled(tables.creighton(folder), "cal", "bop", tables.CREIGHTON_MEAN.split(" + "), 8)


def weather():
    table = tables.weather()
    angle = 2 * np.pi * table["t"] / 24
    table = table.assign(sine=np.sin(angle), cosine=np.cos(angle))
    return _scaled(table, "humid", "rain", ("sine", "cosine"), 8)


def _scaled(table, gaussian, binary, terms, n_basis):
    columns = table[[gaussian, *(term for term in terms if term != "t")]].astype(float)
    columns = ((columns - columns.mean()) / columns.std()).assign(
        subject=table["subject"], t=_unit(table["t"]), **{binary: table[binary].astype(float)}
    )
    return Workload(columns, gaussian, binary, tuple(terms), n_basis)


def _unit(t):
    return (t - t.min()) / (t.max() - t.min())


def fitted_quantities(fit):
    """Return `quantities` for the only chain of a fit."""
    covariance = fit.covariance(t=PROBE).values[0].reshape(-1, 2 * len(PROBE), 2 * len(PROBE))
    noise_variance = fit.posterior["noise_variance"].values[0, :, 0]
    return quantities(fit.coefficients().values[0], noise_variance, covariance)


def states(workload, n_states):
    """Return nearly independent posterior draws, from which the peers start."""
    sampling = {"draws": n_states, "tune": 150, "chains": 1, "seed": 0}
    fit = quiet_fit(workload.data(), **workload.settings(), **sampling)
    draws = fit.posterior.sel(subject=np.unique(workload.table["subject"])).isel(chain=0)
    alpha = draws["alpha"].values.reshape(n_states, -1, 2, workload.n_basis)
    precision, noise = np.linalg.inv(draws["sigma"].values), draws["noise_variance"].values[:, 0]
    return tuple(map(State, fit.coefficients().values[0], alpha, precision, noise))


def sample(workload, form, plan):
    """Time a whole call of `fdmix.fit`, with about as many draws as the budget allows."""
    data, arguments = workload.data(), workload.settings()

    def timed(draws, tune):
        began = time.process_time()
        fit = quiet_fit(data, **arguments, draws=draws, tune=tune, chains=1, seed=plan.seed)
        return fit, time.process_time() - began

    compile_seconds = timed(10, 10)[1]
    tune_seconds = timed(10, plan.tune)[1]
    draws = (plan.budget / tune_seconds - 1) * plan.tune
    fit, seconds = timed(int(np.clip(draws, plan.least, MOST_DRAWS)), plan.tune)
    return Chain(fitted_quantities(fit), seconds, tune_seconds, compile_seconds)
