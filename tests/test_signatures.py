"""Every call that a release took is still taken, and means the same."""

import json
from pkgutil import resolve_name

import pytest

from tests.signatures import FOLDER, parameters_of

RELEASES = sorted(FOLDER.glob("signatures_*.json"))
# The changelog explains each.
NEW_DEFAULTS = {
    "skspatial_bayes.plot.SurfaceDisplay.from_estimator": {"max_distance"},
    "skspatial_bayes.SMBGLMMClassifier": {"basis", "inference"},
    "skspatial_bayes.SMBGLMMPoisson": {"basis", "inference"},
}


def losses(path, released):
    try:
        definition = resolve_name(path)
    except AttributeError:
        yield "is gone"
        return
    if released is None:
        return
    today = {name: (i, *rest) for i, (name, *rest) in enumerate(parameters_of(definition))}
    for position, (name, kind, default) in enumerate(released):
        if name not in today:
            yield f"has lost {name}"
            continue
        new_position, new_kind, new_default = today.pop(name)
        if kind == "POSITIONAL_OR_KEYWORD" and (new_position, new_kind) != (position, kind):
            yield f"has moved {name}"
        if default not in (None, new_default) and name not in NEW_DEFAULTS.get(path, ()):
            yield f"has another default for {name}"
    for name, (_, kind, default) in today.items():
        if default is None and not kind.startswith("VAR"):
            yield f"now requires {name}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_released_signature_is_lost(release):
    released = json.loads(release.read_text())
    assert len(released) > 100
    assert not [f"{path} {loss}" for path, old in released.items() for loss in losses(path, old)]


def test_each_kind_of_loss_is_noticed():
    released = [
        ["y", "POSITIONAL_OR_KEYWORD", None],
        ["lost", "KEYWORD_ONLY", "1"],
        ["noise_weight", "KEYWORD_ONLY", "1"],
    ]
    assert list(losses("skspatial_bayes.ConjugateNNGPRegressor.fit", released)) == [
        "has moved y",
        "has lost lost",
        "has another default for noise_weight",
        "now requires self",
        "now requires X",
    ]
    assert list(losses("skspatial_bayes.Kriger", None)) == ["is gone"]
