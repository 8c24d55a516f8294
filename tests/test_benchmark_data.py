import hashlib

import pytest

from benchmarks import satellite


def test_a_download_is_kept_only_with_the_right_checksum(tmp_path, monkeypatch):
    source = tmp_path / "source"
    source.write_bytes(b"temperatures")
    monkeypatch.setattr(satellite, "URL", source.as_uri())
    monkeypatch.setattr(satellite, "DATA", tmp_path / "data")
    monkeypatch.setattr(satellite, "CACHE", tmp_path / "cache")
    with pytest.raises(ValueError, match="checksum"):
        satellite.fetch()
    assert not satellite.CACHE.exists()

    monkeypatch.setattr(satellite, "SHA256", hashlib.sha256(b"temperatures").hexdigest())
    downloaded = satellite.fetch()
    source.unlink()
    assert satellite.fetch() == downloaded
    assert downloaded.read_bytes() == b"temperatures"
