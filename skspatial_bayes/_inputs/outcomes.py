"""Refuse outcomes that a likelihood cannot have given, and name the one that could."""

import numpy as np

from skspatial_bayes._runtime.arrays import Bools, Floats


def _refuse(is_bad: Bools, values: Floats, rule: str, cure: str) -> None:
    if is_bad.any():
        position = int(is_bad.argmax())
        raise ValueError(f"{rule}, but position {position} holds {values[position]:g}. {cure}")


def check_outcomes(likelihood: str, y: Floats, size: Floats, has_trials: bool) -> None:
    """Check y against the range of the named likelihood. ``size`` is the exposure or trials."""
    if likelihood == "student_t":
        return
    rule = f"With likelihood={likelihood!r}, y must"
    _refuse(y < 0, y, f"{rule} not be negative", "For any real values use 'student_t'.")
    if likelihood == "gamma":
        _refuse(y == 0, y, f"{rule} be positive", "For amounts with zeros use 'tweedie'.")
    if likelihood != "binomial":
        return
    whole = np.isclose(size, np.rint(size), rtol=1e-6, atol=0)
    _refuse(~whole, size, "The trials must be whole numbers", "Pass that column through unscaled.")
    cure = "Are y and trials swapped?" if has_trials else "Name the column of trials with trials=."
    _refuse(y > size, y, f"{rule} not exceed the number of trials", cure)
    if y.max() <= 1:
        is_share = (y > 0) & (y < 1)
        cure = "Multiply proportions by the trials, and name that column of X with trials=."
        _refuse(is_share, y, f"{rule} be the number of successes", cure)
