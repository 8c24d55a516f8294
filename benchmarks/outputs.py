"""Ten matrix-normal outputs against one."""

import numpy as np

from benchmarks.harness import measure, table, timed
from skspatial_bayes import ConjugateNNGPRegressor
from skspatial_bayes.datasets import make_spatial_regression

N_ROWS, N_NEW, N_OUTPUTS = 1_000_000, 100_000, 10
PHI = 30.0


def simulate(n_rows: int, n_outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return correlated outputs that share an exponential field's range and noise ratio."""
    X, y = make_spatial_regression(n_rows, phi=PHI, random_state=0)
    prior = ConjugateNNGPRegressor(
        phi=PHI, delta2=0.1, anisotropy=None, neighbors="nearest", sigma2_prior=(1e9, 1e9)
    )
    fields = prior.fit(X[:10], y[:10]).sample_posterior(X, n_outputs, "y", random_state=0).y.T
    mix = np.linalg.cholesky(0.5 + 0.5 * np.eye(n_outputs))
    return X, fields @ mix.T


def job(n_outputs: int, n_rows: int = N_ROWS) -> dict:
    X, Y = simulate(n_rows + N_NEW, N_OUTPUTS)
    Y = np.ascontiguousarray(Y[:, :n_outputs] if n_outputs > 1 else Y[:, 0])
    ConjugateNNGPRegressor().fit(X[:2000], Y[:2000]).predict(X[-100:], return_std=True)
    model, fit = timed(lambda: ConjugateNNGPRegressor().fit(X[:n_rows], Y[:n_rows]), 3)
    (mean, _), predict = timed(lambda: model.predict(X[n_rows:], return_std=True), 3)
    rmse = np.sqrt(np.mean((mean - Y[n_rows:]) ** 2))
    return {"fit": fit, "predict": predict, "rmse": float(rmse)}


def run() -> str:
    one, many = measure(job, 1), measure(job, N_OUTPUTS)
    rows = [[q, r["fit"], r["predict"], r["rmse"]] for q, r in ((1, one), (N_OUTPUTS, many))]
    ratio = (many["fit"] + many["predict"]) / (one["fit"] + one["predict"])
    return f"""## Several outputs

The default NNGP on {N_ROWS:,} simulated sites, and {N_NEW:,} predictions with their sd.

{table(["Outputs", "Tune and fit", "Predict", "RMSE"], rows)}

{N_OUTPUTS} outputs take **{ratio:.2f} times** as long as one.
"""
