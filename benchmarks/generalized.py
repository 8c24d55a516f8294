"""The non-Gaussian NNGP: real data beside the mosaic, and speed beside GPBoost."""

from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_tweedie_deviance

import skspatial_bayes as sb
from benchmarks.data import load_data
from benchmarks.glmm import expected, gpboost_on
from benchmarks.harness import N_THREADS, measure, table, timed

Regressor = sb.GeneralizedNNGPRegressor
CASES = {
    "loaloa": ("prevalence RMSE", Regressor(likelihood="binomial", trials="examined"), None),
    "pcod": ("Tweedie deviance, power 1.5", Regressor(likelihood="tweedie", time="year"), None),
    "gambia": ("log loss", sb.NNGPClassifier(), sb.SMBGLMMClassifier()),
    "cloud": ("log loss", sb.NNGPClassifier(), sb.SMBGLMMClassifier()),
    "trees": ("Poisson deviance", Regressor(), sb.SMBGLMMPoisson()),
}
FACTOR = 10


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


def changing_maps(n_rows=10_000):
    """Score both classifiers where the range changes across the map, and a coefficient too."""
    X, _, field = sb.datasets.make_spatial_classification(
        2 * n_rows, coef=[1.0], return_field=True, random_state=0
    )
    rows = []
    for name, slope in (("the range", 1.0), ("the range and a coefficient", 2 * X[:, 0])):
        truth = expit(field + slope * X[:, 2])
        y = np.random.default_rng(0).binomial(1, truth)
        models = (
            make().fit(X[:n_rows], y[:n_rows]) for make in (sb.NNGPClassifier, sb.SMBGLMMClassifier)
        )
        chances = [*(expected(model, X[n_rows:]) for model in models), truth[n_rows:]]
        rows.append([name, *(log_loss(y[n_rows:], chance) for chance in chances)])
    return {"rows": rows}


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
    return "\n\n".join(
        [
            "## The NNGP for binary data, counts and amounts",
            "Held-out scores, and the time to fit and predict. Only the likelihood and the columns' "
            "roles are set. The mosaic runs one job.",
            table(["data", "score", "NNGP", "seconds", "mosaic", "seconds"], rows),
            f"GPBoost's Vecchia-Laplace ran with {N_THREADS} threads. {' '.join(races)}",
            "Held-out log loss on simulated maps of 10,000 binary rows. The coefficient runs from 0 "
            "in the west to 2 in the east.",
            table(["what changes", "NNGP", "mosaic", "the truth"], measure(changing_maps)["rows"]),
        ]
    )


if __name__ == "__main__":
    print(run())
