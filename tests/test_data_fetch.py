"""Downloads, from a server on the loopback interface only."""

import hashlib
import re
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from data_fetch.catalogue import DataSet, read_catalogue
from data_fetch.command import main

CONTENT = b"hello\n"
CHECKSUMS = {
    "sha256": hashlib.sha256(CONTENT).hexdigest(),
    "md5": hashlib.md5(CONTENT).hexdigest(),
    "git": "ce013625030ba8dba906f756967f9e9ca394464a",  # from `git hash-object`
}


@pytest.fixture
def fetch(tmp_path, monkeypatch):
    (tmp_path / "scan.dat").write_bytes(CONTENT)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    monkeypatch.setenv("RAWSNR_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def run(*arguments, checksum=f"md5:{CHECKSUMS['md5']}", name="scan.dat"):
        url = f"http://127.0.0.1:{server.server_port}/{name}"
        return main(arguments, [DataSet(name, "A scan", "A. Author", "MIT", url, checksum, True)])

    yield run
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("algorithm", CHECKSUMS)
def test_a_download_is_verified_and_credited(fetch, tmp_path, capsys, algorithm):
    assert fetch("--tests", checksum=f"{algorithm}:{CHECKSUMS[algorithm]}") == 0
    assert (tmp_path / "data/scan.dat").read_bytes() == CONTENT
    assert "From A. Author. Licence: MIT." in capsys.readouterr().out
    assert fetch("scan.dat") == 0 and "Already there" in capsys.readouterr().out


def test_a_failed_download_leaves_nothing(fetch, tmp_path, capsys):
    assert fetch("--all", checksum="md5:0") == 2 and "checksum differs" in capsys.readouterr().err
    assert fetch("--all", name="absent.dat") == 2 and "404" in capsys.readouterr().err
    assert list((tmp_path / "data").iterdir()) == []


def test_a_file_that_differs_is_kept_without_force(fetch, tmp_path):
    (tmp_path / "data").mkdir()
    (target := tmp_path / "data/scan.dat").write_bytes(b"anonymised")
    assert fetch("--all") == 2 and target.read_bytes() == b"anonymised"
    assert fetch("--all", "--force") == 0 and target.read_bytes() == CONTENT


def test_listing_downloads_nothing(fetch, tmp_path, capsys):
    assert fetch() == fetch("--all", "--list") == 0
    assert capsys.readouterr().out.count("scan.dat: A scan") == 2
    assert not (tmp_path / "data").exists()


def test_every_entry_has_a_whole_checksum():
    for entry in read_catalogue():
        assert re.fullmatch(r"sha256:[\da-f]{64}|md5:[\da-f]{32}|git:[\da-f]{40}", entry.checksum)
