import numpy as np

from fdmix.principal_components.smoothing import N_FOLDS, _solve, choose_penalty, smooth_surface

T = np.linspace(0, 1, 25)


def test_conjugate_gradients_equal_the_direct_solution():
    rng = np.random.default_rng(0)
    rows, columns = rng.normal(size=(2, 9, 4))
    sums, weights, penalty = rng.normal(size=(9, 9)), rng.random((9, 9)), rng.random((4, 4))
    design, moments = np.kron(rows, columns), rows.T @ sums @ columns
    system = design.T * weights.ravel() @ design + np.diag(penalty.ravel())
    np.testing.assert_allclose(
        _solve(1e-10, rows, columns, moments[None], weights[None], penalty[None]).ravel(),
        np.linalg.solve(system, design.T @ sums.ravel()),
        atol=1e-8,
    )


def test_a_surface_is_filled_in_where_it_has_no_weight():
    truth = np.cos(3 * (T[:, None] - T))
    weights = np.tile(1 - np.eye(len(T)), (N_FOLDS, 1, 1))
    surface = smooth_surface(weights * truth, weights, (T, T), 12, T)
    np.testing.assert_allclose(surface.values, truth, atol=5e-3)


def test_noise_is_smoothed_away():
    noise = np.random.default_rng(0).normal(size=(N_FOLDS, len(T), len(T)))
    surface = smooth_surface(1 + noise, np.ones(noise.shape), (T, T), 20, T)
    assert np.std(surface.values) < noise.mean(axis=0).std() / 4


def test_the_penalty_is_heavier_where_folds_disagree():
    gram, penalised = np.tile(np.eye(30), (N_FOLDS, 1, 1)), np.arange(30) > 0
    noise = np.random.default_rng(0).normal(size=(N_FOLDS, 30))
    assert choose_penalty(gram, 10 + noise, penalised, 0) < 0.1
    assert choose_penalty(gram, noise, penalised, 0) > 5
