"""Every call reads a column by the same rules."""

import numpy as np
import pandas as pd
import pytest
from pages import integrated, study

import stablepca as spc


def transfer(adata, key):
    spc.tl.project(query := study(batches="x", n_cells=60, seed=1), adata)
    spc.tl.transfer_labels(query, adata, key)
    return query.obs.filter(like=key).set_axis(range(6), axis=1).astype(str)


OF_TYPES = {
    "compare": lambda adata, key: spc.tl.compare(adata, "batch", key),
    "audit": lambda adata, key: spc.tl.audit(adata, "batch", key).rename_axis(None),
    "evaluate": lambda adata, key: spc.tl.evaluate(
        adata, "batch", 8, methods=["pooled"], label_key=key, n_splits=1
    ),
    "guide": lambda adata, key: pd.DataFrame(integrated(adata, guide_key=key).obsm["X_stablepca"]),
    "transfer": transfer,
}


@pytest.fixture(scope="module")
def fitted():
    return integrated(study())


@pytest.mark.filterwarnings("ignore:.*taken to mean that their type is not known")
@pytest.mark.parametrize("call", OF_TYPES)
def test_a_placeholder_is_no_cell_type(fitted, call):
    adata = fitted.copy()
    types, is_hidden = adata.obs["type"].astype(object), np.arange(adata.n_obs) % 7 < 2
    adata.obs["named"] = types.mask(is_hidden, np.resize(["Unknown", "n/a"], adata.n_obs))
    adata.obs["gaps"] = types.mask(is_hidden)
    pd.testing.assert_frame_equal(*(OF_TYPES[call](adata, key) for key in ("named", "gaps")))


@pytest.mark.parametrize("call", [*OF_TYPES, "project"])
@pytest.mark.parametrize("looks_like", ["barcodes", "a continuous measurement"])
def test_barcodes_and_measurements_are_refused(fitted, call, looks_like):
    adata, depths = fitted.copy(), np.random.default_rng(0).gamma(9, size=fitted.n_obs).round(1)
    adata.obs["wrong"] = adata.obs_names if looks_like == "barcodes" else depths
    calls = OF_TYPES | {"project": lambda cells, key: spc.tl.project(cells, fitted, batch_key=key)}
    with pytest.raises(ValueError, match=f"'wrong' has .* looks like {looks_like}"):
        calls[call](adata, "wrong")


def test_many_rare_types_are_not_barcodes(fitted):
    adata = fitted.copy()
    adata.obs["fine"] = [*adata.obs_names[:250], *adata.obs["type"][250:]]
    assert len(spc.tl.audit(adata, "batch", "fine")) == 253


def test_a_query_may_have_one_cell_of_each_batch(fitted):
    query = study(batches="x", n_cells=40, seed=1)
    query.obs["batch"] = query.obs_names
    spc.tl.project(query, fitted, align=False)
    assert len(query.uns["X_stablepca_projected_with"]["batches"]["batch"]) == 40


@pytest.mark.parametrize("key", ["batch", "treated", "type"])
def test_the_audit_writes_over_no_column_that_a_fit_read(key):
    adata = study(batches="abcd")
    adata.obs["treated"], adata.obs["lane"] = (
        adata.obs["batch"].isin(["a", "b"]),
        adata.obs["batch"],
    )
    integrated(adata, condition_key="treated", guide_key="type")
    with pytest.raises(ValueError, match="another `key_added`"):
        spc.tl.audit(adata, "lane", key_added=key)
