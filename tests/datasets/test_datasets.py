"""The loader's three places. Downloads come from a server that the tests start on loopback."""

import hashlib
import os
import shutil
import socket
import subprocess
import sys
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from helpers import ROOT, run_python

from prosgpv import datasets
from prosgpv.datasets import _source
from prosgpv.datasets.__main__ import main

CONTENT = b"a stand-in for the data file" * 200


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.send_response(404 if self.path == "/absent" else 200)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write({"/good": CONTENT, "/wrong": CONTENT[::-1]}.get(self.path, CONTENT[:99]))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """No copy of the file anywhere, and a function that sets the addresses to download from."""
    monkeypatch.setattr(_source, "SHA256", hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setattr(_source, "BUNDLED", tmp_path / "bundled")
    monkeypatch.delenv("PROSGPV_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as http, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        http.requests = []
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()

        def offer(*paths):
            ports = [
                deaf.getsockname()[1] if p == "unreachable" else http.server_port for p in paths
            ]
            urls = [f"http://127.0.0.1:{port}/{p}" for port, p in zip(ports, paths, strict=True)]
            monkeypatch.setattr(_source, "URLS", urls)
            return http.requests

        yield offer
        http.shutdown()


def put(folder, content=CONTENT):
    folder.mkdir(exist_ok=True)
    (folder / "data.RData").write_bytes(content)
    return folder / "data.RData"


def test_the_order_of_the_three_places(server, monkeypatch, tmp_path):
    requests = server("good")
    monkeypatch.setenv("PROSGPV_DATA", str(tmp_path / "named"))
    for place in ("cache", "named", "bundled"):
        assert put(tmp_path / place) == _source.locate()
    assert requests == []


def test_it_downloads_once(server):
    requests = server("good")
    assert _source.locate().read_bytes() == _source.locate().read_bytes() == CONTENT
    assert requests == ["/good"]


@pytest.mark.parametrize("fault", ["wrong", "short", "absent", "unreachable"])
def test_a_failed_download(server, fault, tmp_path):
    server(fault)
    with pytest.raises(OSError, match="could not be downloaded") as caught:
        _source.locate()
    for part in (_source.URLS[0], _source.SHA256, str(tmp_path / "cache"), "PROSGPV_DATA"):
        assert part in str(caught.value)
    assert list((tmp_path / "cache").iterdir()) == []
    server(fault, "good")
    assert _source.locate().read_bytes() == CONTENT


def test_a_damaged_copy(server, monkeypatch, tmp_path):
    server("good")
    put(tmp_path / "cache", b"damaged")
    assert _source.locate().read_bytes() == CONTENT
    monkeypatch.setenv("PROSGPV_DATA", str(put(tmp_path / "named", b"damaged").parent))
    with pytest.raises(ValueError, match="wrong checksum"):
        _source.locate()


def test_the_command_saves_the_file(server, tmp_path):
    server("good")
    main([str(tmp_path / "data")])
    assert (tmp_path / "data" / "data.RData").read_bytes() == CONTENT


def test_tables(tehran, spine):
    assert tehran.shape == (372, 27)
    assert spine.shape == (310, 13)
    assert set(spine["outcome"]) == {0, 1}
    medium = ["V2", "V3", "V6", "V7", "V11", "V14", "V18", "V20", "V28", "V9"]
    assert list(datasets.load_t_housing("medium_snr")) == medium
    for name, table in (("t_housing", tehran), ("spine", spine)):
        assert all(f"  {column} " in datasets.describe(name) for column in table)


def test_diabetes():
    assert datasets.load_diabetes().iloc[0, :3].tolist() == [59, 2, 32.1]
    assert "Efron" in datasets.describe("diabetes")
    with pytest.raises(ValueError, match="Did you mean 'spine'"):
        datasets.describe("spin")


def test_a_wheel_bundles_the_file(outside_file, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("prosgpv", "data"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    shutil.copyfile(outside_file("data.RData"), source / "data" / "data.RData")
    command = [sys.executable, "-m", "build", "--no-isolation", source]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / "prosgpv" / "py.typed").exists()
    code = """
from prosgpv import datasets
datasets._source.URLS = []
print(datasets.load_t_housing().shape, datasets._source.locate())
"""
    environment = os.environ | {"PYTHONPATH": str(site), "PROSGPV_DATA": ""}
    assert run_python(code, cwd=site, env=environment).startswith(f"(372, 27) {site.resolve()}")
