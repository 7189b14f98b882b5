"""`pl.audit`."""

import numpy as np
import pytest
from figures import assert_legible, strings
from known_truth import study

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("error:.*(Glyph|constrained_layout)")


def test_each_type_has_its_scores_and_merged_ones_come_first(figdir):
    adata = study(600)
    adata.obs["type"] = adata.obs["type"].cat.rename_categories({"T": "$x^2$", "mono": r"$\bad$"})
    adata.obsm["merged"] = adata.obsm["ideal"][:, [0, 1, 4, 5]]
    table = spc.tl.audit(adata, "batch", "type", embedding="merged")
    figure = spc.pl.audit(adata, "batch", "type", embedding="merged", save=".png", return_fig=True)
    assert_legible(figure)
    names = [text.rpartition(" (")[0] for text in strings(figure.axes[0].get_yticklabels())]
    assert set(names[:2]) == {"$x^2$", r"$\bad$"}
    assert strings(figure.axes[1].texts) == [f"merged with {name}" for name in names[1::-1]]
    for ax, score in zip(figure.axes, ["mixing", "purity"], strict=True):
        for dots, column in zip(ax.collections[1:], [f"{score}_before", score], strict=True):
            np.testing.assert_allclose(dots.get_offsets()[:, 0], table.loc[names, column])
    assert (figdir / "audit.png").exists()

    left, _ = spc.pl.audit(table, max_types=3, show=False)
    assert "3 of 4" in left.get_xlabel()
    with pytest.raises(ValueError, match="drawn as it is"):
        spc.pl.audit(table, "batch")
    with pytest.raises(TypeError, match="batch_key"):
        spc.pl.audit(adata)
