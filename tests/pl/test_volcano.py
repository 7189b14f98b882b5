from itertools import combinations

import numpy as np
import pytest
from figures import assert_legible, strings
from matplotlib.text import Text
from trials import FALLING, RISING, trial

import stablepca as spc


@pytest.fixture(scope="module")
def table():
    adata = trial("ccccddddeeee", types=["$B^$", "T"])
    return spc.tl.differential_expression(adata, "sample", "arm", "type", control="c")


def test_each_gene_is_a_point_and_the_changed_ones_are_named(table):
    ax = spc.pl.volcano(table, "$B^$", condition="d", show=False)
    assert_legible(ax.figure)
    own = table.query("group == '$B^$' and condition == 'd'")
    drawn = np.concatenate([each.get_offsets() for each in ax.collections])
    assert sorted(map(tuple, drawn)) == sorted(
        zip(own["log2_fold_change"], -np.log10(own["p_value"]), strict=True)
    )
    assert set(strings(ax.texts)) == {*RISING, *FALLING}
    assert ax.get_title() == "$B^$: d against c"


def test_names_of_equal_points_do_not_overlap_and_ambient_genes_have_none(table):
    own = table.query("group == 'T' and condition == 'd'")
    own = own.assign(p_value=1e-9, fdr=1e-8, may_be_ambient=own["log2_fold_change"] < 0)
    ax = spc.pl.volcano(own, "T", n_genes=25, show=False)
    ax.figure.canvas.draw()
    assert set(strings(ax.texts)) <= set(own["gene"][~own["may_be_ambient"]])
    boxes = [Text.get_window_extent(each) for each in ax.texts]
    assert len(boxes) > 20
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_refusals(table):
    with pytest.raises(ValueError, match="Choose one of 'd', 'e' with `condition`"):
        spc.pl.volcano(table, "T")
    with pytest.raises(ValueError, match="Unknown tested group 'M'"):
        spc.pl.volcano(table, "M")
    for wrong in (trial(), table[:0], table.drop(columns="fdr")):
        with pytest.raises(ValueError, match="Pass a table from"):
            spc.pl.volcano(wrong, "T")
