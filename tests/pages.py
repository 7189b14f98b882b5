"""Studies with a known truth, and ways to read their reports back."""

import html
import re
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import stablepca as spc


def study(*, batches="abc", types="BTM", effect=1.0, n_cells=600, seed=0):
    """Cell types that are far apart, each in every batch, and a shift for each batch."""
    rng, batch = np.random.default_rng(seed), np.arange(n_cells) % len(batches)
    kind = rng.integers(len(types), size=n_cells)
    centers = 1.5 * np.random.default_rng(99).normal(size=(len(types), 60))
    X = centers[kind] + effect * 0.6 * rng.normal(size=(len(batches), 60))[batch]
    obs = pd.DataFrame(
        {
            "batch": pd.Categorical.from_codes(batch, list(batches)),
            "type": pd.Categorical.from_codes(kind, list(types)),
        },
        index=[f"cell {seed}-{index}" for index in range(n_cells)],
    )
    var = pd.DataFrame(index=[f"gene{index}" for index in range(60)])
    return ad.AnnData((X + rng.normal(size=X.shape)).astype("float32"), obs, var)


def integrated(adata, **options):
    spc.tl.stable_pca(adata, "batch", 8, integrate=True, **options)
    return adata


def text_of(path):
    """Return a page's words, with single spaces between them."""
    body = Path(path).read_text(encoding="utf-8").partition("<body>")[2]
    words = re.sub("<[^>]*>", " ", re.sub("</?code>", "", body))
    return " ".join(html.unescape(words).split())


def code_of(path):
    page = Path(path).read_text(encoding="utf-8")
    return html.unescape(re.search("<pre><code>(.*?)</code>", page, re.DOTALL)[1])


def make_quick(monkeypatch, *, pictures=False):
    """Take two components for a UMAP, and draw the pictures small, or not at all."""
    from stablepca.report import clusters, conditions, integration, maps, page, query, samples
    from stablepca.tl import _fitting

    monkeypatch.setattr(page, "_DPI", 20)
    for module in (maps, integration, _fitting):
        monkeypatch.setattr(module, "quick_umap", lambda points: points[:, :2])
    if pictures:
        return
    blank = page.Picture("", 1, 1, "")
    monkeypatch.setattr(page.Picture, "of", lambda *_: blank)
    monkeypatch.setattr(page, "_map", lambda *_: None)
    monkeypatch.setattr(samples, "_draw", lambda *_: None)
    for module in (clusters, query):
        monkeypatch.setattr(module, "draw_markers", lambda *_: None)
    for module in (conditions, integration, query):
        monkeypatch.setattr(module, "plotted", lambda *_, **options: blank)


def answers_of(path):
    """Return the headline under each question of a page."""
    nav = re.search("<nav.*</nav>", Path(path).read_text(encoding="utf-8"), re.DOTALL)[0]
    pairs = re.findall(r">([^<]*)</a>\s*<span[^>]*>([^<]+)</span>", nav)
    return {question: html.unescape(answer) for question, answer in pairs}
