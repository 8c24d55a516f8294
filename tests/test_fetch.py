"""The fetchers, against local servers only."""

import hashlib
import json
import sys

import pandas as pd
import pytest

from skspatial_bayes import datasets
from skspatial_bayes.datasets._download import HOST, SOURCES, Source, local_copy

CONTENT = b"rain " * 1000
SOURCE = Source("owner/name/commit", "data/rain.rda", hashlib.sha256(CONTENT).hexdigest())
# The satellite image and the houses are slow to parse; test_benchmark_data.py reads them.
SHAPES = {"rainfall": (1720, 3), "jura": (359, 4), "pm10": (23230, 3), "loaloa": (197, 5)}
SHAPES["pcod"] = (2143, 5)


@pytest.fixture
def home(tmp_path):
    return tmp_path / "home"


@pytest.fixture
def server(serve, tmp_path):
    (tmp_path / "rain.rda").write_bytes(CONTENT)
    return serve(tmp_path)


def test_the_addresses_are_the_pinned_ones(data_dir):
    pinned = json.loads((data_dir / "sources" / "sources.json").read_text())
    ours = {
        k: {"url": f"{HOST}/{s.commit}/{s.path}", "sha256": s.sha256} for k, s in SOURCES.items()
    }
    assert ours == pinned


@pytest.mark.parametrize("name", SHAPES)
def test_a_bunch_is_downloaded_once(name, published, home):
    fetch = getattr(datasets, f"fetch_{name}")
    bunch = fetch(data_home=home)
    assert bunch.data.shape == SHAPES[name] and bunch.coords == list(bunch.data.columns[:2])
    assert not bunch.frame.isna().any(axis=None)
    assert all(word in bunch.DESCR for word in ("Credit:", "Licence:", SOURCES[name].url))
    X, y = fetch(data_home=str(home), download_if_missing=False, return_X_y=True)
    pd.testing.assert_frame_equal(X.join(y), bunch.frame.iloc[:, : X.shape[1] + 1])
    assert published.requests == [f"/{SOURCES[name].commit}/{SOURCES[name].path}"]


def test_the_stated_crs_and_dates_are_right(published):
    from pyproj import Transformer

    cod = datasets.fetch_pcod()
    lon, lat = Transformer.from_crs(cod.crs, 4326, always_xy=True).transform(cod.data.x, cod.data.y)
    assert abs(lon - cod.frame.lon).max() < 1e-3 and abs(lat - cod.frame.lat).max() < 1e-3
    dates = datasets.fetch_pm10().frame.date
    assert (dates.min(), dates.max()) == (pd.Timestamp("2005-01-01"), pd.Timestamp("2005-12-31"))


@pytest.mark.parametrize("fault", ["cut", "corrupt", "gone", "offline"])
def test_a_failed_download_leaves_nothing_and_says_where_to_put_the_file(
    fault, server, home, tmp_path
):
    if fault == "cut":
        server.cut_after = 100
    elif fault == "corrupt":
        (tmp_path / "rain.rda").write_bytes(CONTENT[::-1])
    elif fault == "gone":
        (tmp_path / "rain.rda").unlink()
    else:
        server.shutdown()
        server.server_close()
    with pytest.raises(OSError, match="Could not download") as error:
        local_copy(SOURCE, home, download_if_missing=True)
    assert SOURCE.url in str(error.value) and str(home / "rain.rda") in str(error.value)
    assert not list(home.iterdir())


@pytest.mark.filterwarnings("ignore:SHA256 checksum of existing")
def test_a_damaged_copy_is_never_read(server, home):
    with pytest.raises(OSError, match="is missing, and download_if_missing is False"):
        local_copy(SOURCE, home, download_if_missing=False)
    (home / "rain.rda").write_bytes(CONTENT[:-1])
    with pytest.raises(OSError, match="wrong checksum"):
        local_copy(SOURCE, home, download_if_missing=False)
    assert not server.requests
    assert local_copy(SOURCE, home, download_if_missing=True).read_bytes() == CONTENT


def test_without_rdata_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r"skspatial-bayes\[geo\]"):
        datasets.fetch_jura()
