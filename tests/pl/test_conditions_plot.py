import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from figures import assert_legible, strings
from trials import trial

import stablepca as spc


@pytest.fixture(scope="module")
def table():
    return spc.tl.compare_conditions(trial(), "sample", "arm", "type", control="c")


def test_each_sample_is_a_point_in_its_row(table):
    figure = spc.pl.conditions(table, return_fig=True)
    assert_legible(figure)
    assert strings(figure.axes[0].get_yticklabels()) == list(table.index)
    samples = pd.DataFrame(table.attrs["samples"])
    for ax, column in zip(figure.axes, ["position", "share"], strict=True):
        for points, is_control in zip(ax.collections, [True, False], strict=True):
            x, y = points.get_offsets().T
            own = samples[samples["is_control"] == is_control]
            drawn = zip(table.index[np.rint(y).astype(int)], x, strict=True)
            assert sorted(drawn) == sorted(zip(own["group"], own[column], strict=True))
    notes = strings(figure.axes[0].texts)
    assert table["genes_up"]["B"].split(", ")[0] in notes[0]
    assert ["gene" in each for each in notes] == [True, False, False]
    assert strings(figure.axes[0].get_legend().get_texts()) == ["c", "d"]


def test_a_line_joins_each_pair(table):
    assert not len(spc.pl.conditions(table, show=False)[1].lines[0].get_xydata())
    adata = trial("cccddd", donors="abcabd")
    paired = spc.tl.compare_conditions(adata, "donor", "arm", "type", control="c")[:1]
    shares = pd.crosstab([adata.obs["donor"], adata.obs["arm"]], adata.obs["type"], normalize=0)
    ends = spc.pl.conditions(paired, show=False)[1].lines[0].get_xdata().reshape(-1, 3)[:, :2]
    assert ends.ravel() == pytest.approx(shares[paired.index[0]][["p0", "p1"]].to_numpy())


def test_chosen_rows_on_the_callers_axes(table):
    axes = plt.subplots(1, 2)[1]
    left, _ = spc.pl.conditions(table.loc[["T", "B", "M"]], max_types=2, ax=axes, show=False)
    assert left is axes[0]
    assert strings(left.get_yticklabels()) == ["T", "B"]
    assert len(left.collections[0].get_offsets()) == 8
    assert "2 of 3 rows" in left.get_xlabel()


def test_several_conditions_untested_rows_and_odd_labels():
    adata = trial("cccddde", types=["$B^$", "_T"])
    with pytest.warns(UserWarning, match="Nothing could be tested for 'e'"):
        table = spc.tl.compare_conditions(adata, "sample", "arm", "type", control="c")
    figure = spc.pl.conditions(table, return_fig=True)
    assert_legible(figure)
    assert strings(figure.axes[0].get_yticklabels())[:2] == ["$B^$, d", "_T, d"]
    assert strings(figure.axes[0].texts)[2:] == ["not tested"] * 2
    assert_legible(spc.pl.conditions(table[2:], return_fig=True))


def test_refusals(table):
    with pytest.raises(TypeError, match="Pass the table from"):
        spc.pl.conditions(trial())
    with pytest.raises(ValueError, match="at least one of its rows"):
        spc.pl.conditions(table[:0])
    for lacking in (pd.DataFrame(table.to_dict()), table.rename(index={"B": "b"})):
        with pytest.raises(ValueError, match="lacks the samples"):
            spc.pl.conditions(lacking)
    assert not plt.get_fignums()
