"""Smoothed FPCAs of scikit-fda and FDApy, with scores. This runs in the peers' environment."""

import time
import warnings

import numpy as np
from FDApy.preprocessing import UFPCA
from FDApy.representation import DenseArgvals, DenseFunctionalData, DenseValues
from skfda import FDataGrid
from skfda.misc.operators import LinearDifferentialOperator
from skfda.misc.regularization import L2Regularization
from skfda.preprocessing.dim_reduction import FPCA
from skfda.preprocessing.smoothing import BasisSmoother
from skfda.preprocessing.smoothing.validation import SmoothingParameterSearch
from skfda.representation.basis import BSplineBasis

N_COMPONENTS = 5
PENALTY = 1e-5


def roughness(weight=1):
    return L2Regularization(LinearDifferentialOperator(2), regularization_parameter=weight)


def smoother(**options):
    return BasisSmoother(BSplineBasis((0, 1), 19), regularization=roughness(), **options)


def penalised_components(t, y):
    FPCA(N_COMPONENTS, regularization=roughness(PENALTY)).fit_transform(FDataGrid(y, t))


def smoothed_curves(t, y):
    curves = smoother(smoothing_parameter=PENALTY, return_basis=True).fit_transform(FDataGrid(y, t))
    FPCA(N_COMPONENTS).fit_transform(curves)


def searched_curves(t, y):
    curves = FDataGrid(y, t)
    search = SmoothingParameterSearch(smoother(), np.logspace(-8, 0, 12)).fit(curves)
    FPCA(N_COMPONENTS).fit_transform(search.transform(curves))


def smoothed_covariance(t, y):
    model = UFPCA(n_components=N_COMPONENTS, method="covariance")
    curves = DenseFunctionalData(DenseArgvals({"input_dim_0": t}), DenseValues(y))
    model.fit(curves, method_smoothing="PS")
    model.transform(method="NumInt")


METHODS = {
    "scikit-fda, smoothed curves, penalty by GCV": searched_curves,
    "scikit-fda, smoothed curves, penalty given": smoothed_curves,
    "scikit-fda, penalised components, penalty given": penalised_components,
    "FDApy, smoothed covariance, default penalty": smoothed_covariance,
}


def seconds(buffer, n_locations, repeats):
    """Return each method's best CPU time. Raw bytes pass between any two versions of NumPy."""
    t, y = np.linspace(0, 1, n_locations), np.frombuffer(buffer).reshape(-1, n_locations)
    warnings.simplefilter("ignore")
    times = {name: [] for name in METHODS}
    for _ in range(repeats):
        for name, method in METHODS.items():
            values, start = y.copy(), time.process_time()
            method(t, values)
            times[name].append(time.process_time() - start)
    return {name: min(values) for name, values in times.items()}
