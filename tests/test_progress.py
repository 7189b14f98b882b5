"""Progress bars show where someone watches, and stay out of log files."""

import io
import sys
from types import SimpleNamespace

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
    shell = SimpleNamespace(kernel=object()) if place == "notebook" else None
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setenv("TQDM_DISABLE", disable)
    with _messages.progress("Reading", 3, "cells", at_once=at_once) as bar:
        bar.update(3)
    assert ("Reading" in stream.getvalue()) == shows
