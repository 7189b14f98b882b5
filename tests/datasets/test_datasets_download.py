"""Downloads, against a server on loopback that stands in for every real address."""

import gzip
import hashlib
import json
import re
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import anndata as ad
import numpy as np
import pytest
import scanpy as sc

from stablepca.datasets import _download, available, fetch, load

# Tests that reach the server need the optional dependency.
pytest.importorskip("pooch")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        body, fault = self.server.files[self.path], self.server.fault
        if fault == "hang up":
            return
        self.send_response(404 if fault == "not found" else 200)
        if fault != "cut off, no length":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if fault == "corrupt":
            body = body[::-1]
        self.wfile.write(body[:100] if fault.startswith("cut off") else body)

    def log_message(self, *args):
        pass


def sha256(data):
    return hashlib.sha256(data).hexdigest()


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    adata = ad.AnnData(np.arange(12.0).reshape(4, 3))
    adata.var["feature_types"] = ["GEX", "ADT", "GEX"]
    file = tmp_path_factory.mktemp("source") / "a.h5ad"
    adata.write_h5ad(file)
    return file.read_bytes()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "stablepca"


@pytest.fixture
def server(content, cache, tmp_path, monkeypatch):
    """Serve a small file under each name, and swap in a registry that points only here."""
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.files, server.fault, server.requests = {}, "", 0
    registry = json.loads(_download._registry_path().read_text())
    for name, entry in registry["datasets"].items():
        body = server.files[f"/{name}"] = gzip.compress(content) if entry["unpacked"] else content
        entry.update(url=f"http://127.0.0.1:{server.server_port}/{name}", sha256=sha256(body))
        if entry["unpacked"]:
            entry["unpacked"]["sha256"] = sha256(content)
    substitute = tmp_path / "registry.json"
    substitute.write_text(json.dumps(registry))
    monkeypatch.setattr(_download, "_registry_path", lambda: substitute)
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01})
    thread.start()
    yield server
    server.shutdown()
    thread.join()
    server.server_close()


@pytest.fixture
def set_datasetdir(tmp_path, monkeypatch):
    """Set scanpy's folder for data sets as a user does, and leave it unset afterwards."""
    monkeypatch.chdir(tmp_path)
    before = sc.settings.datasetdir
    yield lambda folder: setattr(sc.settings, "datasetdir", folder)
    if hasattr(sc.settings, "reset"):
        sc.settings.reset("datasetdir")
    else:
        sc.settings._datasetdir = before


both_forms = pytest.mark.parametrize("name", ["pancreas", "bone_marrow"])


def test_the_shipped_registry():
    table = available()
    assert list(table.index) == ["bone_marrow", "pancreas", "lung", "immune"]
    assert table["sha256"].str.fullmatch("[0-9a-f]{64}").all()
    assert table["filename"].is_unique
    assert table["size"].isna().tolist() == [True, False, False, False]


def test_unknown_name(server):
    with pytest.raises(ValueError, match="Did you mean 'bone_marrow'"):
        fetch("bonemarrow")


@both_forms
def test_downloads_once(server, cache, content, name):
    file = fetch(name)
    assert file.read_bytes() == content
    assert list(cache.iterdir()) == [file]
    assert fetch(name) == file
    assert server.requests == 1


@pytest.mark.parametrize("folder", ["mine", "data"])  # the second is also scanpy's default
def test_downloads_follow_scanpys_datasetdir(server, cache, tmp_path, set_datasetdir, folder):
    set_datasetdir(folder)
    (tmp_path / folder).mkdir()
    (namesake := tmp_path / folder / "pancreas.h5ad").write_text("the user's own cells")
    assert fetch("pancreas") == tmp_path / folder / "stablepca" / "pancreas.h5ad"
    assert namesake.read_text() == "the user's own cells"
    assert not cache.exists()
    assert fetch("pancreas", cache_dir="named").parent == tmp_path / "named"


@both_forms
def test_a_cached_file_has_the_permissions_of_any_new_file(server, cache, name):
    file = fetch(name)
    (cache / "any").touch()
    assert file.stat().st_mode == (cache / "any").stat().st_mode


def test_load_keeps_gene_expression(server, tmp_path):
    assert list(load("bone_marrow").var_names) == ["0", "2"]
    assert load("lung", cache_dir=str(tmp_path / "other")).n_vars == 3
    assert (tmp_path / "other" / "lung.h5ad").is_file()


@both_forms
@pytest.mark.parametrize(
    "fault", ["cut off", "cut off, no length", "corrupt", "not found", "hang up"]
)
def test_a_failed_download_leaves_nothing(server, cache, content, name, fault):
    server.fault = fault
    with pytest.raises(OSError, match="download failed"):
        fetch(name)
    assert not list(cache.iterdir())
    server.fault = ""
    assert fetch(name).read_bytes() == content


@both_forms
def test_the_offline_advice_works(server, cache, content, name):
    server.fault = "hang up"
    url, filename = available().loc[name, ["url", "filename"]]
    advice = f"download {url} yourself and save it as {cache / filename},"
    with pytest.raises(OSError, match=re.escape(advice)):
        fetch(name)
    (cache / filename).write_bytes(server.files[f"/{name}"])
    assert fetch(name).read_bytes() == content
    assert (cache / filename).exists()


@both_forms
def test_a_damaged_cache_is_replaced(server, content, name):
    fetch(name).write_bytes(content[::-1])
    server.fault = "hang up"
    with pytest.raises(OSError, match="wrong SHA-256"):
        fetch(name)
    server.fault = ""
    assert fetch(name).read_bytes() == content


def test_failed_unpacking_leaves_only_the_archive(server, cache, content, monkeypatch):
    def fill_the_disk(source, target, length):
        target.write(source.read(100))
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("shutil.copyfileobj", fill_the_disk)
        with pytest.raises(OSError, match="No space left"):
            fetch("bone_marrow")
    assert [file.suffix for file in cache.iterdir()] == [".gz"]
    assert fetch("bone_marrow").read_bytes() == content
    assert server.requests == 1


@pytest.mark.parametrize(
    ("name", "packed"), [("pancreas", False), ("bone_marrow", False), ("bone_marrow", True)]
)
def test_the_users_own_file(server, cache, content, tmp_path, monkeypatch, name, packed):
    monkeypatch.setitem(sys.modules, "pooch", None)
    own, body = tmp_path / "any name", server.files[f"/{name}"] if packed else content
    own.write_bytes(body)
    file = fetch(name, path=own)
    assert file.read_bytes() == content
    assert file.parent == (cache if packed else tmp_path)
    assert own.read_bytes() == body


def test_a_wrong_path_is_refused_without_a_download(server, content, tmp_path):
    own = tmp_path / "own.h5ad"
    with pytest.raises(FileNotFoundError, match="must name a file"):
        fetch("lung", path=own)
    own.write_bytes(content[:-1])
    with pytest.raises(OSError, match="is not the 'lung' data set"):
        fetch("lung", path=own)
    assert own.exists()
    assert server.requests == 0


def test_only_a_download_needs_pooch(server, monkeypatch):
    cached = fetch("lung")
    monkeypatch.setitem(sys.modules, "pooch", None)
    assert fetch("lung") == cached
    with pytest.raises(ImportError, match=r"stablepca\[download\]"):
        fetch("immune")
