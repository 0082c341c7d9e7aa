"""A joint model with proportional hazards in continuous time, by plain Metropolis and Gibbs steps.

It shares no code with fdmix. Each subject's curve is a normal combination of three functions, and
the log hazard is a spline in time plus multiples of sex, the curve's value and its slope.
"""

import numpy as np
from scipy import stats
from scipy.interpolate import BSpline, CubicSpline


def natural_splines(knots):
    """Return functions that span R's `ns` with these knots, the boundary's included."""
    inside = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")

    def evaluate(t):
        held = np.clip(t, knots[0], knots[-1])
        return inside(held) + inside(held, 1) * (t - held)[..., None]

    return evaluate


def parabolas(t):
    return (t[..., None] / 7) ** np.arange(3)


def associations(subject, t, y, end, failed, sex, functions, n_sweeps=10_000, seed=0):
    """Return draws of the log hazard ratios (draw, 2) of the value and of the slope."""
    rng, n, rows = np.random.default_rng(seed), len(end), functions(t)
    nodes, weights = np.polynomial.legendre.leggauss(15)
    times, weights = end[:, None] * np.r_[(nodes + 1) / 2, 1], end[:, None] * weights / 2
    features = np.stack([functions(times), (functions(times + 1e-4) - functions(times)) / 1e-4])
    edges = np.r_[[0] * 3, np.quantile(end[failed], [0.25, 0.5, 0.75]), [end.max() + 1e-6] * 3]
    baseline = BSpline.design_matrix(times.ravel(), edges, 2).toarray().reshape(*times.shape, -1)
    fixed = np.dstack([baseline, np.broadcast_to(sex[:, None], times.shape)])
    grams, sums = np.zeros((n, 3, 3)), np.zeros((n, 3))
    np.add.at(grams, subject, rows[:, :, None] * rows[:, None])
    np.add.at(sums, subject, rows * y[:, None])

    def design(curves):
        return np.dstack([fixed, np.einsum("fitk,ik->itf", features, curves)])

    def log_likelihood(x, theta):
        eta = x @ theta
        return failed * eta[:, -1] - np.sum(weights * np.exp(eta[:, :-1]), axis=1)

    mean, precision, noise, curves = np.zeros(3), np.eye(3), 0.1, np.zeros((n, 3))
    theta, result = np.r_[[-3.0] * baseline.shape[2], 0, 0, 0], []
    for sweep in range(n_sweeps):
        # A curve is proposed from what its measurements say, and judged by its event.
        covariance = np.linalg.inv(precision + grams / noise)
        proposed = (covariance @ (precision @ mean + sums / noise)[..., None])[..., 0]
        proposed += (np.linalg.cholesky(covariance) @ rng.normal(size=(n, 3, 1)))[..., 0]
        gain = log_likelihood(design(proposed), theta) - log_likelihood(design(curves), theta)
        curves = np.where(
            (np.log(rng.random(n)) < gain + 1e9 * (sweep < 50))[:, None], proposed, curves
        )
        squares = np.sum((y - np.sum(rows * curves[subject], axis=1)) ** 2)
        noise = squares / rng.chisquare(len(y))
        mean = rng.multivariate_normal(curves.mean(axis=0), np.linalg.inv(precision) / n)
        scatter = (curves - mean).T @ (curves - mean) + 0.1 * np.eye(3)
        precision = stats.wishart.rvs(n + 4, np.linalg.inv(scatter), random_state=rng)
        x = design(curves)
        if sweep < n_sweeps // 10:
            rates = weights * np.exp(x[:, :-1] @ theta)
            information = np.einsum("it,itk,itj->kj", rates, x[:, :-1], x[:, :-1], optimize=True)
            step = np.linalg.cholesky(np.linalg.inv(information + 0.01 * np.eye(len(theta))))
        now = log_likelihood(x, theta).sum() - theta @ theta / 200
        for _ in range(5):
            other = theta + 0.75 * step @ rng.normal(size=len(theta))
            then = log_likelihood(x, other).sum() - other @ other / 200
            theta, now = (other, then) if np.log(rng.random()) < then - now else (theta, now)
        result.append(theta[-2:])
    return np.array(result[n_sweeps // 10 :])
