"""R^2 where some outputs were not measured."""

import numpy as np
from sklearn.metrics import r2_score

from skspatial_bayes._runtime.arrays import Floats


def measured_r2(y: Floats, predicted: Floats, weights: Floats) -> float:
    """Average the R^2 of those outputs that have two values or more."""
    scores = []
    for truth, guess in zip(y.reshape(len(y), -1).T, predicted.reshape(len(y), -1).T):
        if np.count_nonzero(rows := ~np.isnan(truth) & (weights > 0)) > 1:
            scores.append(r2_score(truth[rows], guess[rows], sample_weight=weights[rows]))
    if not scores:
        raise ValueError("R^2 needs an output that was measured in at least two rows of y.")
    return float(np.mean(scores))
