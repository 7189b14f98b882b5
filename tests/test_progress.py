"""Messages follow scanpy's verbosity. Bars show where someone watches, and stay out of logs."""

import io
import sys

import pytest

from stablepca import _messages


@pytest.mark.parametrize(
    ("place", "disable", "at_once", "shows"),
    [
        ("terminal", "", True, True),
        ("terminal", "0", True, True),
        ("notebook", "", True, True),
        ("log", "", True, False),
        ("terminal", "1", True, False),
        ("notebook", "True", True, False),
        ("terminal", "", False, False),  # the work is short
    ],
)
def test_where_a_bar_shows(monkeypatch, scanpy_log, place, disable, at_once, shows):
    scanpy_log(1)
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    if place != "notebook":
        monkeypatch.delitem(sys.modules, "ipykernel")
    monkeypatch.setenv("TQDM_DISABLE", disable)
    with _messages.progress("Reading", 3, "cells", at_once=at_once) as bar:
        bar.update(3)
    assert ("Reading" in stream.getvalue()) == shows


def test_without_scanpy_a_finding_shows_on_stderr_and_a_detail_does_not(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "scanpy", raising=False)
    _messages.finding("100% of %s")
    _messages.info("a detail")
    assert tuple(capsys.readouterr()) == ("", "100% of %s\n")
    assert "scanpy" not in sys.modules


def test_a_log_that_cannot_take_a_message_stops_nothing(scanpy_log, capsys):
    scanpy_log(1, io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    _messages.finding("γδ T cells")
    assert "γδ T cells" in capsys.readouterr().err
