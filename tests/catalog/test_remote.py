"""URLs, against a server on the loopback interface."""

import base64
import hashlib
import tempfile
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import xarray as xr

from streamnngp import InputError, Store
from streamnngp.readers.files import remote


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if self.path.startswith("/status/"):
            self.send_error(int(self.path[8:11]))
        elif self.server.troubles:
            self.send_error(self.server.troubles.pop())
        elif self.headers["Authorization"] != self.server.login:
            self.send_error(401)
        elif self.path.startswith("/day.csv?"):
            self.path = f"/{self.path.partition('=')[2][0]}.csv"
            super().do_GET()
        elif self.path == "/cut.csv":
            self.send_response(200)
            self.send_header("Content-Length", "1000")
            self.end_headers()
            self.wfile.write(b"x,y,no\n0,0,1\n")
        else:
            super().do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(folder, monkeypatch):
    monkeypatch.setattr(remote, "_FIRST_PAUSE", 0.001)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("NETRC", str(folder / "no-logins"))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        server.troubles, server.login = [], None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def values(store):
    return sorted(store.observations()["value"].values)


def test_a_url_is_fetched_once_and_leaves_nothing(store, server, tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    store.ingest(f"{server.url}/a.csv?token=hidden", value="no")
    assert values(store) == [1, 2, 3]
    assert server.asked == ["/a.csv?token=hidden"]
    assert not list(temporary.iterdir())
    manifest = (store.path / "manifest.json").read_text()
    assert '"a.csv"' in manifest and "hidden" not in manifest


def test_a_pattern_is_read_by_a_clusters_tasks(server, tmp_path):
    store = Store(tmp_path / "store.zarr", workers=1)
    store.ingest(f"{server.url}/*.csv", value="no", missing="-99")
    assert values(store) == [1, 2, 3, 4]


def test_a_catalog_checks_what_it_fetches(store, server, folder):
    digest = hashlib.sha256((folder / "a.csv").read_bytes()).hexdigest()
    entry = "  {0}: {{path: '{1}/{0}.csv', value: 'no', checksum: 'sha256:{2}'}}\n"
    file = folder / "catalog.yaml"
    file.write_text("sources:\n" + "".join(entry.format(name, server.url, digest) for name in "ab"))
    store.ingest(catalog=file, source="a")
    with pytest.raises(InputError, match=f"not the catalog's sha256:{digest}"):
        store.ingest(catalog=file, source="b")
    assert values(store) == [1, 2, 3]


@pytest.mark.parametrize("name", ["grid.nc", "grid.zarr"])
def test_grids_as_data_and_as_targets(store, server, folder, name):
    grid = xr.DataArray([[1.0, 2], [3, 4]], {"lat": [0, 1], "lon": [5, 6]}, name="v").to_dataset()
    grid.to_netcdf(folder / "grid.nc")
    grid.to_zarr(folder / "grid.zarr", zarr_format=2)
    store.ingest(f"{server.url}/{name}", value="v")
    store.fit(phi=0.01, delta2=1e-9, draws=0)
    np.testing.assert_allclose(store.predict(like=f"{server.url}/{name}")["mean"], grid.v, 1e-6)


def test_members_of_an_archive(store, folder):
    with zipfile.ZipFile(archive := folder.parent / "both.zip", "w") as both:
        for name in ("a.csv", "b.csv"):
            both.write(folder / name, name)
    store.ingest(f"zip://*.csv::{archive}", value="no")
    assert values(store) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("none.csv", "no such file; check the URL"),
        ("none.zarr", "no such file; check the URL"),
        ("*.nc", "No file matches"),
        ("cut.csv", "cannot be fetched"),
        ("status/401", "refused access"),
        ("status/500?token=hidden", r"status/500: it cannot be fetched \(HTTP 500\)"),
    ],
)
def test_failures_are_named(store, server, path, message):
    with pytest.raises(InputError, match=message):
        store.ingest(f"{server.url}/{path}", value="no")
    assert not store.path.exists()


def test_score_takes_a_url(store, server, folder):
    store.ingest(folder / "a.csv", value="no")
    store.fit(phi=1, delta2=1e-9, draws=0)
    assert store.score(f"{server.url}/a.csv")["mae"] < 1e-6


def test_urls_that_differ_by_query_are_two_granules_but_not_by_a_token(store, server):
    first, second = (f"{server.url}/day.csv?day={day}" for day in "ab")
    assert store.ingest(first, f"{second}&token=1", value="no", missing="-99").granules == 2
    fixed = {"phi": 1, "delta2": 0.1, "draws": 0}
    assert store.update(f"{second}&token=2", replace=True, **fixed).granules == 2
    store.update(remove=second)
    assert values(store) == [1, 2, 3]


def test_passing_trouble_is_waited_out(store, server):
    server.troubles = [503, 429]
    store.ingest(f"{server.url}/a.csv", value="no")
    assert values(store) == [1, 2, 3]
    with pytest.raises(InputError, match="refused access"):
        store.ingest(f"{server.url}/status/403")
    assert len(server.asked) == 4


def test_a_url_is_sent_as_given_but_for_what_it_cannot_hold(store, server):
    store.ingest(f"{server.url}/a.csv?k=a%2Fb%3A&t[(1)]>=2 5%", value="no")
    assert server.asked == ["/a.csv?k=a%2Fb%3A&t[(1)]%3E=2%205%25"]


def test_a_chain_heeds_netrc(store, server, folder):
    server.login = "Basic " + base64.b64encode(b"reader:made-up").decode()
    (folder / "no-logins").write_text("machine 127.0.0.1 login reader password made-up\n")
    store.ingest(f"simplecache::{server.url}/a.csv", value="no")
    assert values(store) == [1, 2, 3]
