import gc
import os
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from skspatial_bayes.datasets import _download

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=15, suppress_health_check=[*HealthCheck]
)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # the workers inherit these
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or its threads spin on a busy core
        os.environ.setdefault("MALLOC_TOP_PAD_", str(2**26))  # fewer page faults, with glibc


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all the modules and tests


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("slow"):
        pytest.skip("It is slow: pass --slow to run it.")


@pytest.fixture(autouse=True)
def share_the_cores(request, monkeypatch):
    """Give each of pytest's workers one thread, but for large cases and the tests of threads."""
    wants_threads = request.node.get_closest_marker("slow") or request.path.parent.name == "runtime"
    if "PYTEST_XDIST_WORKER" in os.environ and not wants_threads:
        monkeypatch.setenv("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data, which may not be shipped. CI must have it."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SKSPATIAL_BAYES_DATA", default))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("No real data: point SKSPATIAL_BAYES_DATA at the data folder.")
    return folder


@pytest.fixture(scope="session")
def load_data(data_dir):
    """``load_data("house")`` returns X_train, y_train, X_test, y_test."""

    def load(name):
        frame = pd.read_csv(data_dir / (name if name.endswith(".csv") else f"{name}.csv.gz"))
        held_out, y = frame.pop("test") == 1, frame.pop("target").to_numpy()
        return frame[~held_out], y[~held_out], frame[held_out], y[held_out]

    return load


@pytest.fixture(scope="session", autouse=True)
def no_real_downloads(tmp_path_factory):
    """Point the fetchers at an empty folder, and keep them out of the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_download, "HOST", tmp_path_factory.mktemp("nowhere").as_uri())
        patch.setenv("SCIKIT_LEARN_DATA", str(tmp_path_factory.mktemp("data_home")))
        patch.setenv("no_proxy", "127.0.0.1")
        yield


class Publisher(SimpleHTTPRequestHandler):
    """Serves a folder's files whatever the path before their names, and notes each request."""

    def translate_path(self, path):
        self.server.requests.append(path)
        return super().translate_path("/" + path.rpartition("/")[2])

    def copyfile(self, source, destination):
        if self.server.cut_after is None:
            shutil.copyfileobj(source, destination)
        else:
            destination.write(source.read(self.server.cut_after))

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch):
    """``serve(folder)`` starts a local server, and makes it the fetchers' host."""
    servers = []

    def start(folder):
        server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Publisher, directory=folder))
        server.requests, server.cut_after = [], None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(_download, "HOST", f"http://127.0.0.1:{server.server_port}")
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def published(data_dir, serve):
    """A local server with the files that the fetchers download."""
    return serve(data_dir / "sources")
