"""Co-kriging: the gain on real soil, the growth with the sites, and a factor model."""

import numpy as np
import pandas as pd

from benchmarks.data import load_data
from benchmarks.harness import measure, table, timed
from skspatial_bayes import CokrigingRegressor, ConjugateNNGPRegressor
from skspatial_bayes.metrics import coverage

SIZES = (20_000, 200_000)
PHIS = (20.0, 50.0, 120.0)
LOADINGS = np.array([[1.0, 0.0, 0.0], [0.7, 0.7, 0.0], [-0.4, 0.2, 0.9]])
NOISE_SD = 0.3
N_MANY, N_MANY_SITES = 30, 10_000


def simulate(n_sites: int, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sites, all outputs of three exponential fields, and a random half of those."""
    rng = np.random.default_rng(0)
    X, fields = rng.random((n_sites, 2)), []
    for seed, phi in enumerate(PHIS):  # under so much noise, the posterior of w is its prior
        prior = ConjugateNNGPRegressor(
            phi=phi, delta2=1e9, anisotropy=None, sigma2_prior=(1e9, 1e9)
        )
        fields.append(prior.fit(X[:10], X[:10, 0]).sample_posterior(X, 1, "w", seed).w[0])
    Y = np.column_stack(fields) @ loadings.T + rng.normal(0, NOISE_SD, (n_sites, len(loadings)))
    return X, Y, np.where(rng.random(Y.shape) < 0.5, Y, np.nan)


def predict_alone(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return the means and the sds of each output's own NNGP, at all rows."""
    models = [ConjugateNNGPRegressor().fit(X[~np.isnan(y)], y[~np.isnan(y)]) for y in Y.T]
    return np.stack([model.predict(X, return_std=True) for model in models], axis=-1)


def predict_together(X: np.ndarray, Y: np.ndarray, n_factors: int | None = None) -> np.ndarray:
    return np.array(CokrigingRegressor(n_factors=n_factors).fit(X, Y).predict(X, return_std=True))


def _covered(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> float:
    return coverage(truth, np.column_stack([mean - 1.96 * sd, mean + 1.96 * sd]))


def jura(together: bool) -> dict:
    train, cadmium, test, truth = load_data("jura")
    frame = pd.concat([train.assign(Cd=cadmium), test])
    X, Y = frame[["x", "y"]].to_numpy(), frame[["Cd", "Ni", "Zn"]].to_numpy()
    mean, sd = (predict_together if together else predict_alone)(X, Y)[:, len(train) :, 0]
    return {"mae": float(np.abs(mean - truth).mean()), "coverage": _covered(truth, mean, sd)}


def three_outputs(n_sites: int) -> dict:
    X, _, Y = simulate(n_sites, LOADINGS)
    predict_together(X[:1000], Y[:1000])
    model, fit = timed(lambda: CokrigingRegressor().fit(X, Y))
    predict = timed(lambda: model.predict(X[: SIZES[0]], return_std=True))[1]
    units = LOADINGS / np.linalg.norm(LOADINGS, axis=1, keepdims=True)
    error = np.abs(model.output_corr_ - units @ units.T).max()
    return {"fit": fit, "predict": predict, "error": float(error)}


def many_outputs(together: bool, n_sites: int = N_MANY_SITES) -> dict:
    loadings = np.random.default_rng(1).normal(0, len(PHIS) ** -0.5, (N_MANY, len(PHIS)))
    X, truth, Y = simulate(n_sites, loadings)
    predict, settings = (predict_together, [len(PHIS)]) if together else (predict_alone, [])
    predict(X[:300], Y[:300, :4], *settings)
    moments, seconds = timed(lambda: predict(X, Y, *settings))
    (mean, sd), truth = moments[:, np.isnan(Y)], truth[np.isnan(Y)]
    rmse = float(np.sqrt(np.mean((mean - truth) ** 2)))
    return {"seconds": seconds, "rmse": rmse, "coverage": _covered(truth, mean, sd)}


def run() -> str:
    def compare(case, names, keys):
        results = [measure(case, together) for together in (False, True)]
        return [[name, *map(result.get, keys)] for name, result in zip(names, results)]

    soil = compare(jura, ["Cadmium alone", "With nickel and zinc"], ["mae", "coverage"])
    sized = [measure(three_outputs, n_sites) for n_sites in SIZES]
    growth = [
        [n, *map(r.get, ["fit", "predict", "peak_gb", "error"])] for n, r in zip(SIZES, sized)
    ]
    many = compare(many_outputs, ["Each alone", "Three factors"], ["seconds", "rmse", "coverage"])
    return f"""## Co-kriging

On `jura`, cadmium is known at 259 sites and held out at 100. Nickel and zinc are known at all.

{table(["Outputs", "Mean absolute error", "95% coverage"], soil)}

Three simulated outputs mix three fields of different ranges, and half of the values are missing.

{table(["Sites", "Fit", f"Predict {SIZES[0]:,}", "Peak GB", "Worst error of a correlation"], growth)}

Ten times the sites take **{sized[1]["fit"] / sized[0]["fit"]:.1f} times** as long.

{N_MANY} outputs mix the same fields at {N_MANY_SITES:,} sites. Half of the values are held out, and
their noise has an sd of {NOISE_SD}.

{table(["Model", "Fit and predict", "RMSE", "95% coverage"], many)}
"""
