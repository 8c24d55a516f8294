import pandas as pd
import pytest

from benchmarks import data


@pytest.mark.parametrize("name", data.FETCHED)
def test_fetched_sets_are_the_reference_tables_with_their_splits(name, load_data, published):
    for found, expected in zip(data.load_data(name), load_data(name), strict=True):
        # The tables are rounded, PM10's stations to the metre.
        pd.testing.assert_frame_equal(
            pd.DataFrame(found),
            pd.DataFrame(expected),
            check_dtype=False,
            check_categorical=False,
            rtol=2e-6,
        )
    assert not published.requests


def test_without_a_data_folder_sets_are_fetched_or_named(published, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "DATA", tmp_path)
    monkeypatch.setenv("SCIKIT_LEARN_DATA", str(tmp_path / "home"))
    assert [len(part) for part in data.load_data("jura")] == [259, 259, 100, 100]
    assert len(published.requests) == 1
    with pytest.raises(data.MissingDataError, match=r"'argo' cannot be fetched.*argo\.csv\.gz"):
        data.load_data("argo")
    names, note = data.available(["argo", "jura"])
    assert names == ["jura"] and "argo" in note
