"""The non-Gaussian NNGP: real data beside the mosaic, speed beside GPBoost, and a million rows."""

from functools import partial

import numpy as np
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_tweedie_deviance

import skspatial_bayes as sb
from benchmarks.glmm import expected, gpboost_on, simulate
from benchmarks.harness import N_THREADS, load_data, measure, table, timed

Regressor = sb.GeneralizedNNGPRegressor
CASES = {
    "loaloa": ("prevalence RMSE", Regressor(likelihood="binomial", trials="examined"), None),
    "pcod": ("Tweedie deviance, power 1.5", Regressor(likelihood="tweedie", time="year"), None),
    "gambia": ("log loss", sb.NNGPClassifier(), sb.SMBGLMMClassifier()),
    "cloud": ("log loss", sb.NNGPClassifier(), sb.SMBGLMMClassifier()),
    "trees": ("Poisson deviance", Regressor(), sb.SMBGLMMPoisson()),
}
FACTOR = 10
N_TEST = 20_000


def warm_up():
    """Load the compiled kernels, which is done once in a process."""
    X, y = sb.datasets.make_spatial_counts(1100, random_state=0)
    Regressor().fit(X, y).predict(X[:9] + 0.01)


def score(name, model):
    X, y, X_test, y_test = load_data(name)
    predicted, seconds = timed(lambda: expected(model.fit(X, y), X_test))
    if name == "loaloa":
        return float(np.sqrt(np.mean(((predicted - y_test) / X_test["examined"]) ** 2))), seconds
    losses = {"pcod": partial(mean_tweedie_deviance, power=1.5), "trees": mean_poisson_deviance}
    return losses.get(name, log_loss)(y_test, predicted), seconds


def real_data():
    warm_up()
    return {
        name: [*score(name, ours), *(score(name, mosaic) if mosaic else (None, None))]
        for name, (_, ours, mosaic) in CASES.items()
    }


def at_scale(n_rows):
    _, loss, X, y, truth = simulate("binary", n_rows + N_TEST)
    warm_up()
    model, fit = timed(lambda: sb.NNGPClassifier().fit(X[:n_rows], y[:n_rows]))
    predicted, predict = timed(lambda: expected(model, X[n_rows:]))
    losses = {"loss": loss(y[n_rows:], predicted), "floor": loss(y[n_rows:], truth[n_rows:])}
    return {"fit": fit, "predict": predict} | losses


def race(name, ours):
    """Stop GPBoost once it has taken FACTOR times as long, and some seconds to start."""
    rival = measure(gpboost_on, name, limit=FACTOR * ours + 4)
    if rival is None:
        return f"On {name} it was stopped after {FACTOR} times our time."
    seconds = rival["seconds"]
    return f"On {name} it took {seconds:.0f} s, {seconds / ours:.1f} times as long, for a score of {rival['loss']:.3f}."


def run():
    results = measure(real_data)
    rows = [[name, CASES[name][0], *results[name]] for name in CASES]
    races = [race(name, results[name][1]) for name in ("trees", "cloud")]
    keys = "fit", "predict", "peak_gb", "loss", "floor"
    sizes = [[n, *map(measure(at_scale, n).get, keys)] for n in (100_000, 1_000_000)]
    return "\n\n".join(
        [
            "## The NNGP for binary data, counts and amounts",
            "Held-out scores, and the time to fit and predict. Only the likelihood and the columns' "
            "roles are set. The mosaic runs one job.",
            table(["data", "score", "NNGP", "seconds", "mosaic", "seconds"], rows),
            f"GPBoost's Vecchia-Laplace ran with {N_THREADS} threads. {' '.join(races)}",
            f"The mosaic's simulated binary maps, with {N_TEST:,} rows predicted:",
            table(["rows", "fit, s", "predict, s", "GB", "loss", "loss of the truth"], sizes),
        ]
    )


if __name__ == "__main__":
    print(run())
