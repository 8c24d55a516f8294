"""inference="full" against long Markov chains on dense algebra, and the summary's intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import skspatial_bayes as sb
from benchmarks import parameters
from skspatial_bayes._inference.cokriging import fitting
from skspatial_bayes.covariance import Exponential
from tests import coregional, oracle
from tests.generalized import dense

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def metropolis(evaluate, start, n_steps, n_chains=32):
    """Return draws of what ``evaluate`` gives beside the density, as (chains, steps, values)."""
    rng = np.random.default_rng(0)
    points = start + 0.3 * rng.standard_normal((n_chains, len(start)))
    (heights, values), path, kept = evaluate(points), [], []
    root = 0.3 * np.eye(len(start))
    for step in range(n_steps):
        if step % 25 == 0 and 0 < step <= n_steps // 3:
            root = np.linalg.cholesky(np.cov(np.vstack(path[step // 2 :]).T))
        trial = points + 2 / np.sqrt(len(start)) * rng.standard_normal(points.shape) @ root.T
        new_heights, new_values = evaluate(trial)
        moves = np.log(rng.random(n_chains)) < new_heights - heights
        points[moves], heights[moves], values[moves] = (
            trial[moves],
            new_heights[moves],
            new_values[moves],
        )
        path.append(points.copy()), kept.append(values.copy())
    return np.swapaxes(kept[n_steps // 3 :], 0, 1)


def assert_agrees(model, chains, names, forecast, error):
    """``chains`` has the named parameters, then new rows' means and variances given those.

    ``error`` is what the quadrature may be off by, in posterior sds. The chains' own error comes
    from the spread between them.
    """
    draws, means, variances = np.split(chains, [len(names), (chains.shape[2] + len(names)) // 2], 2)
    summary, mean = model.summary(), means.mean(axis=(0, 1))
    ends = np.array([[summary[name].lower, summary[name].upper] for name in names]).T
    held = ((ends[0] < draws) & (draws < ends[1])).mean(axis=1)
    oracle.assert_within_error(held.mean(axis=0), 0.95, stats.sem(held), error / 3)
    squares = (variances + (means - mean) ** 2).mean(axis=1)
    sd = np.sqrt(squares.mean(axis=0))
    oracle.assert_within_error(
        forecast.mean().ravel(), mean, stats.sem(means.mean(axis=1)), error / 3 * sd
    )
    oracle.assert_within_error(
        forecast.std().ravel() ** 2, sd**2, stats.sem(squares), error / 2 * sd**2
    )
    mixture = model._mixture
    logs = [
        [np.log(np.abs(c.quantities()[name].value)) for name in names] for c in mixture.components
    ]
    theirs = np.log(np.abs(draws))
    spread = theirs.std(axis=(0, 1))
    oracle.assert_within_error(
        mixture.weights @ logs,
        theirs.mean(axis=(0, 1)),
        stats.sem(theirs.mean(axis=1)),
        error * spread,
    )


def condition(V, cross, design, new_design, y):
    """Universal kriging for a stack of matrices, with the two parts of the evidence."""
    solved = np.linalg.solve(
        V,
        np.concatenate(
            [np.broadcast_to(np.c_[design, y], (len(V), len(y), design.shape[1] + 1)), cross], 2
        ),
    )
    gram, p = np.c_[design, y].T @ solved, design.shape[1]
    M = np.linalg.inv(gram[:, :p, :p])
    beta, leverage = M @ gram[:, :p, [p]], new_design - gram[:, :p, p + 1 :].mT
    mean = gram[:, p, p + 1 :] + (leverage @ beta)[..., 0]
    explained = np.sum(cross * solved[..., p + 1 :], 1) - np.sum(leverage @ M * leverage, 2)
    log_det = np.linalg.slogdet(V)[1] - np.linalg.slogdet(M)[1]
    return mean, explained, log_det, gram[:, p, p] - (gram[:, [p], :p] @ beta)[:, 0, 0]


@pytest.mark.slow
def test_gaussian_data_in_space_and_time():
    X, y = oracle.simulate(65, seed=1, n_axes=3, phi=4, tau2=0.2)
    design, y, spreads = oracle.design(X, 3), y[:60], 12 * X[:60, :3].var(axis=0)
    model = sb.ConjugateGPRegressor(time=2, anisotropy=None, inference="full", sigma2_prior=(2, 1))
    medians = np.log(
        [10 / np.sqrt(2 * spreads[:2].sum()), np.sqrt(spreads[:2].sum() / spreads[2]), 0.2]
    )

    def evaluate(logs):
        phi, time_scale, delta2 = np.exp(logs).T[..., np.newaxis, np.newaxis]
        R = np.exp(
            -phi * np.hypot(cdist(X[:60, :2], X[:, :2]), time_scale * cdist(X[:60, [2]], X[:, [2]]))
        )
        V, delta2 = R[..., :60] + delta2 * np.eye(60), delta2[:, 0]
        mean, explained, log_det, misfit = condition(V, R[..., 60:], design[:60], design[60:], y)
        scale = 1 + misfit / 2
        height = -log_det / 2 - 32 * np.log(scale) - np.log1p(delta2[:, 0])
        height += stats.norm.logpdf(logs, medians, [2, 4, 2.5]).sum(axis=1)
        return height, np.c_[np.exp(logs), mean, (scale / 31)[:, None] * (1 + delta2 - explained)]

    forecast = model.fit(X[:60], y).predict_distribution(X[60:])
    names = ["phi", "time_scale", "delta2"]
    assert_agrees(model, metropolis(evaluate, medians, 900), names, forecast, 0.1)


@pytest.mark.slow
def test_counts():
    X, y, _ = dense.simulate("poisson", 45)
    X, y, rng = X[:, :3], y[:40], np.random.default_rng(1)
    prior = (np.array([0.5, 0.0]), 4.0)
    model = sb.GeneralizedNNGPRegressor(
        anisotropy=None, inference="full", beta_prior=prior, n_neighbors=40
    )

    def evaluate(logs):
        """The pseudo-marginal method: importance sampling gives the evidence without bias."""
        phi, sigma2 = np.exp(logs).T[..., np.newaxis, np.newaxis]
        K = sigma2 * (np.exp(-phi * cdist(X[:, :2], X[:, :2])) + 1e-4 * np.eye(45))
        K += 4 * oracle.design(X) @ oracle.design(X).T
        inverse, eta = (
            np.linalg.inv(K[:, :40, :40]),
            np.tile(np.log(y + 0.5), (len(K), 1))[..., None],
        )
        for _ in range(4):
            curvature = inverse + np.exp(eta) * np.eye(40)
            eta += np.linalg.solve(curvature, y[:, None] - np.exp(eta) - inverse @ (eta - 0.5))
        root, white = np.linalg.cholesky(curvature), rng.standard_normal((len(K), 40, 64))
        eta = eta + np.linalg.solve(root.mT, white)
        masses = np.sum(
            y[:, None] * eta
            - np.exp(eta)
            - (eta - 0.5) * (inverse @ (eta - 0.5)) / 2
            + white**2 / 2,
            1,
        )
        height = (
            special.logsumexp(masses, 1)
            + (np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(curvature)[1]) / 2
        )
        gain, weights = K[:, 40:, :40] @ inverse, special.softmax(masses, 1)[:, None]
        means = 0.5 + gain @ (eta - 0.5)
        mean = np.sum(weights * means, 2)
        variance = (K[:, 40:, 40:] - gain @ K[:, :40, 40:]).diagonal(0, 1, 2)
        variance = variance + np.sum(weights * (means - mean[..., None]) ** 2, 2)
        height += oracle.log_prior(X[:40], phi[:, 0, 0], sigma2=sigma2[:, 0, 0])
        return height, np.c_[np.exp(logs), mean, variance]

    found = model.fit(X[:40], y).predict_distribution(X[40:], "mean")
    predictor = sb.PredictiveDistribution(found.loc, found.scale, 1e12)
    assert_agrees(
        model, metropolis(evaluate, np.array([1.5, 0]), 450), ["phi", "sigma2"], predictor, 0.06
    )


@pytest.mark.slow
def test_two_outputs(monkeypatch):
    noise = np.array([[0.2, 0.05], [0.05, 0.3]])
    X, _, Y = coregional.simulate(53, np.array([[1, 0], [0.8, 0.8]]), (4, 10), noise, 0.15)
    spaces, integrated = [], fitting.marginalize
    monkeypatch.setattr(
        fitting, "marginalize", lambda c, *rest: spaces.append(c.space) or integrated(c, *rest)
    )
    model = sb.CokrigingRegressor(anisotropy=None, inference="full", n_neighbors=50).fit(
        X[:50], Y[:50]
    )
    space, scales, seen = (
        spaces[0],
        model._mixture.typical.terms.scale,
        np.flatnonzero(~np.isnan(Y[:50])),
    )
    design, distances = np.kron(oracle.design(X), np.eye(2)), cdist(X[:, :2], X[:, :2])

    def evaluate(points):
        matrices, values = [], []
        for found in map(space.decode, points):
            loadings, noise_cov = (
                scales[:, None] * found.loadings,
                found.noise_cov * np.outer(scales, scales),
            )
            parts = zip(found.fields, loadings.T)
            signal = sum(np.kron(np.exp(-f.form.phi * distances), np.outer(g, g)) for f, g in parts)
            matrices.append(signal + np.kron(np.eye(53), noise_cov))
            values.append([*np.sum(loadings**2, axis=1), *noise_cov.diagonal()])
        V = np.array(matrices)
        mean, explained, log_det, misfit = condition(
            V[:, seen][..., seen], V[:, seen, 100:], design[seen], design[100:], Y.ravel()[seen]
        )
        height = (
            stats.norm.logpdf(points, space.usual, space.prior_sds).sum(1) - (log_det + misfit) / 2
        )
        return height, np.c_[values, mean, V.diagonal(0, 1, 2)[:, 100:] - explained]

    chains = metropolis(evaluate, space.usual, 1200, n_chains=16)
    names = ["sigma2[0]", "sigma2[1]", "tau2[0]", "tau2[1]"]
    assert_agrees(model, chains, names, model.predict_distribution(X[50:]), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Gaussian", "Poisson", "two outputs"])
def test_intervals_hold_the_true_parameters(kind):
    held = parameters.coverage(kind, n_threads=1)
    assert all(0.88 <= share <= 0.99 for share in held.values()), held


def test_a_mixture_over_the_dispersion_is_that_of_its_draws():
    X, y, _ = dense.simulate("negative_binomial", 60)
    model = sb.GeneralizedNNGPRegressor(
        likelihood="negative_binomial", exposure=3, inference="full", anisotropy=None
    )
    draws, new = model.fit(X[:56], y[:56]).sample_posterior(X[56:], 8000, random_state=0), X[56:]
    assert draws.dispersion.std() > 0.05 and draws.phi.std() > 0.5
    oracle.assert_within_error(
        draws.dispersion.mean(), model.dispersion_, stats.sem(draws.dispersion)
    )
    for kind, values in (("mean", draws.mean), ("response", draws.y)):
        forecast = model.predict_distribution(new, kind)
        cuts = forecast.ppf(0.8)
        oracle.assert_within_error(
            (values <= cuts).mean(axis=0), forecast.cdf(cuts), 0.4 / 8000**0.5
        )
        oracle.assert_within_error(values.mean(axis=0), forecast.mean(), stats.sem(values))
        oracle.assert_draws_have_sd(values, forecast.std())
        assert_allclose(forecast.mean(), model.predict(new))
    assert ((forecast.cdf(cuts - 1) < 0.8) & (forecast.cdf(cuts) >= 0.8)).all()
    assert_allclose(
        np.exp(forecast.logpdf(cuts)), forecast.cdf(cuts) - forecast.cdf(cuts - 1), atol=1e-4
    )


def test_the_summary_has_an_interval_for_every_term():
    X, y = oracle.simulate(1500, phi=10, tau2=0.02)
    X[:, 0] *= 4
    form = Exponential() + Exponential(anisotropy=(45, 0.004), share=0.01, phi=1)
    summary = sb.ConjugateNNGPRegressor(covariance=form).fit(X, y).summary()
    for name, truth in [("anisotropy_ratio", 4), ("anisotropy_angle", 90), ("phi", 5)]:
        assert abs(summary[name].mean - truth) < 3 * summary[name].sd < truth
        assert summary[name].lower < summary[name].mean < summary[name].upper
    assert summary["anisotropy_ratio[term 2]"][1::4] == (pytest.approx(250), "point value")
    assert "term 2: anisotropy: ranges differ 250-fold" in str(summary)
