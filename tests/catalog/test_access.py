"""Broken transfers and `--storage-option`, against a server on the loopback interface."""

import logging
import socket
import struct
import threading
import time
import traceback
import zipfile
from collections import Counter
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import xarray as xr
from distributed import Client

from streamnngp import InputError, Store
from streamnngp.options import access, checked
from streamnngp.readers.files import remote
from streamnngp.readers.files.origins import Address
from streamnngp.readers.options import Reading

SECRET = "made-up-0451"
LOGIN = [f'headers={{"X-Key": "{SECRET}"}}']
MODEL = {"phi": 0.01, "delta2": 0.01, "draws": 16}


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.asked[self.path] += 1
        mishaps = self.server.mishaps.get(self.path)
        if self.headers["X-Key"] != self.server.key:
            self.send_error(403)
        elif mishaps:
            mishaps.pop()(self)
        else:
            super().do_GET()

    def cut(self):
        self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 99\r\n\r\nhalf")

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.rfile.close()
        self.connection.close()

    def busy(self):
        self.wfile.write(b"HTTP/1.0 429 Busy\r\nRetry-After: 1\r\nContent-Length: 0\r\n\r\n")

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_FIRST_PAUSE", 0.001)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (served := tmp_path / "served" / "d").mkdir(parents=True)
    numbers = np.random.default_rng(0).random((2, 4, 5)) + 1
    axes = {"lat": np.arange(4.0), "lon": np.arange(5.0)}
    grid = xr.DataArray(numbers[0], axes, name="v").to_dataset()
    grid.to_netcdf(served / "a.nc")
    grid.to_zarr(served / "a.zarr", zarr_format=2)
    grid.drop_vars(axes).rename(lat="j", lon="i").to_netcdf(served / "bare.nc")
    grid.drop_vars("v").rename_dims(lat="j", lon="i").to_netcdf(served / "places.nc")
    xr.DataArray(numbers[1], axes, name="height").to_netcdf(served / "height.nc")
    with zipfile.ZipFile(served / "a.zip", "w") as archive:
        archive.write(served / "a.nc", "a.nc")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=served.parent)) as server:
        server.asked, server.mishaps, server.key = Counter(), {}, None
        server.url = f"http://127.0.0.1:{server.server_port}/d"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("mishap", [Handler.cut, Handler.reset])
@pytest.mark.parametrize(
    ("name", "path"), [("a.nc", "a.nc"), ("a.zarr", "a.zarr/v/0.0"), ("a*.nc", "")]
)
def test_a_broken_transfer_is_tried_four_more_times(store, server, mishap, name, path):
    server.mishaps[f"/d/{path}"] = [mishap] * 4
    assert store.ingest(f"{server.url}/{name}", value="v").observations == 20


@pytest.mark.parametrize("mishap", [Handler.cut, Handler.reset])
def test_a_chunk_that_never_arrives_is_no_gap(store, server, mishap):
    server.mishaps["/d/a.zarr/v/0.0"] = [mishap] * 50
    with pytest.raises(InputError, match="cannot be fetched"):
        store.ingest(f"{server.url}/a.zarr", value="v")
    assert server.asked["/d/a.zarr/v/0.0"] == 5


def test_a_server_says_how_long_to_wait(store, server):
    server.mishaps["/d/a.nc"], began = [Handler.busy], time.monotonic()
    store.ingest(f"{server.url}/a.nc", value="v")
    assert time.monotonic() - began > 1


@pytest.mark.parametrize("name", ["{}/a.nc", "{}/a*.nc", "{}/a.zarr", "simplecache::{}/a.nc"])
def test_storage_options_reach_each_kind_of_url(store, server, name):
    server.key = SECRET
    with pytest.raises(InputError):
        store.ingest(name.format(server.url), value="v")
    assert store.ingest(name.format(server.url), value="v", storage_option=LOGIN).observations == 20


def test_storage_options_reach_workers_and_no_file(server, tmp_path, caplog):
    server.key, grid = SECRET, f"{server.url}/a.nc"
    caplog.set_level(logging.DEBUG, "streamnngp")
    options = {"s3": {"anon": True}, "headers": {"X-Key": SECRET}}
    store = Store(tmp_path / "store.zarr", storage_option=options)
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    loopback |= {"host": "127.0.0.1", "protocol": "tcp://"}
    with Client(processes=False, n_workers=1, memory_limit="4GB", **loopback):
        raster = {"height": f"{server.url}/height.nc"}
        store.ingest(
            f"{server.url}/bare.nc", value="v", geolocation="places.nc", covariate_raster=raster
        )
    store.fit(**MODEL, barrier=grid)
    assert store.predict(like=grid, mask=grid, out=tmp_path / "map.zarr")["mean"].count() == 20
    assert store.predict(grid=1.0)["mean"].count() == 20
    assert store.score(grid)["rmse"] < 1
    assert SECRET not in caplog.text and "--storage-option" not in caplog.text
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert not [file for file in files if SECRET.encode() in file.read_bytes()]


@pytest.mark.parametrize("given", [[SECRET], {"ssl": SECRET}, {"headers": {"X-Key": SECRET}}])
def test_no_error_repeats_a_storage_option(store, server, given):
    with pytest.raises(InputError, match="--storage-option") as caught:
        store.ingest(f"{server.url}/a.nc", value="v", storage_option=given)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_storage_options_are_typed_and_do_not_show():
    given = ["anon=False", "port=21", "password=1234", f"token={SECRET}=", 'a={"b": 1}']
    options = checked({"storage_option": given}, access.AccessOptions)["storage_option"]
    assert list(options.values()) == [False, 21, "1234", f"{SECRET}=", {"b": 1}]
    with access.using(options):
        assert SECRET not in f"{options} {Address('s3://a/b')!r} {Reading()!r}"
    assert not Reading().storage_options
