"""The non-Gaussian NNGP on up to a million binary rows."""

import skspatial_bayes as sb
from benchmarks.generalized import warm_up
from benchmarks.glmm import N_TEST, expected, simulate
from benchmarks.harness import measure, table, timed


def at_scale(n_rows):
    _, loss, X, y, truth = simulate("binary", n_rows + N_TEST)
    warm_up()
    model, fit = timed(lambda: sb.NNGPClassifier().fit(X[:n_rows], y[:n_rows]))
    predicted, predict = timed(lambda: expected(model, X[n_rows:]))
    losses = {"loss": loss(y[n_rows:], predicted), "floor": loss(y[n_rows:], truth[n_rows:])}
    return {"fit": fit, "predict": predict} | losses


def run():
    keys = "fit", "predict", "peak_gb", "loss", "floor"
    sizes = [[n, *map(measure(at_scale, n).get, keys)] for n in (100_000, 1_000_000)]
    return "\n\n".join(
        [
            "## The NNGP on a million binary rows",
            f"The mosaic's simulated maps, with {N_TEST:,} rows predicted. The first prediction "
            "includes the draws that all later ones take their variance from.",
            table(["rows", "fit, s", "predict, s", "GB", "loss", "loss of the truth"], sizes),
        ]
    )


if __name__ == "__main__":
    print(run())
