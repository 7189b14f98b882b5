"""`tl.project` finds the fitted genes under any of their names."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from counts import (
    KEY,
    N_GENES,
    assert_projects_to,
    by_recipe,
    dense,
    expected_embedding,
    fitted,
    logged,
    make_counts,
    said,
    with_values,
)
from scipy import sparse
from tiers import slow

import stablepca as spc

IDS = np.array([f"ENSG{i:011d}" for i in range(N_GENES)], dtype=object)
NUMBERS = np.arange(N_GENES).astype(str)
COUNTED = np.arange(N_GENES) >= 20


def reference_counts():
    adata = make_counts()
    return with_values(adata, dense(adata.X) * COUNTED)


@pytest.fixture(scope="module")
def expected():
    query = logged(make_counts(60, 1), counted=COUNTED)
    return expected_embedding(query, fitted(by_recipe(reference_counts())))


def named(adata, index, **columns):
    adata.var = pd.DataFrame(columns, index=index)
    return adata


def slim(adata):
    return spc.tl.reference(fitted(by_recipe(adata)))


@pytest.mark.parametrize(("ours", "theirs"), [("", ".3"), (".12", ""), slow(".12", ".3")])
def test_ensembl_versions_are_ignored(expected, ours, theirs):
    query = named(make_counts(60, 1), IDS + theirs)[:, ::-1].copy()
    assert_projects_to(expected, query, slim(named(reference_counts(), IDS + ours)))


def test_other_suffixes_tell_genes_apart():
    names = [f"AL6273{i}" for i in range(N_GENES)]
    reference = fitted(named(logged(make_counts()), [f"{name}.1" for name in names]))
    with pytest.raises(ValueError, match="lacks 200 of the 200"):
        spc.tl.project(named(logged(make_counts()), [f"{name}.2" for name in names]), reference)


@pytest.mark.parametrize("side", ["query", "reference", slow("both")])
@pytest.mark.parametrize("file", ["slim.h5ad", slow("slim.zarr")])
def test_names_in_a_column(expected, round_trip, side, file):
    reference, query = reference_counts(), make_counts(60, 1)
    symbols = pd.Categorical(query.var_names)
    if side != "query":
        named(reference, IDS, symbol=symbols)
    if side != "reference":
        named(query, "x" + IDS, symbol=symbols)
    query = query[:, ::-1].copy()
    stored = round_trip(slim(reference), file)
    assert_projects_to(expected, query, stored, gene_symbols="symbol")
    assert_projects_to(expected, query, stored)
    with pytest.raises(ValueError, match="Did you mean 'symbol'"):
        spc.tl.project(query, stored, gene_symbols="symbols")


@pytest.mark.parametrize("subset", [False, True])
def test_genes_renamed_between_the_recipe_and_the_fit(expected, subset):
    reference = reference_counts()
    by_recipe(named(reference, IDS, symbol=reference.var_names), subset=subset)
    reference.var_names = reference.var.pop("symbol").to_numpy()
    assert_projects_to(expected, make_counts(60, 1), fitted(reference))


@pytest.mark.parametrize("column", ["id", "gene_ids"])
def test_row_numbers_give_way_to_a_column_of_names(column):
    reference = fitted(named(logged(make_counts()), NUMBERS, id=IDS))
    query = named(logged(make_counts(60, 1)), NUMBERS, **{column: IDS})
    expected = expected_embedding(query, reference)
    assert_projects_to(expected, query, reference)

    turned = query[:, ::-1].copy()
    turned.var_names = NUMBERS
    assert_projects_to(expected, turned, reference)
    named(turned, NUMBERS)
    assert_projects_to(expected_embedding(turned, reference), turned, reference)


def test_a_fit_of_an_obsm_entry():
    reference, query = make_counts(), make_counts(60, 1)
    names = [f"z{i}" for i in range(8)]
    for each in (reference, query):
        each.obsm["latent"] = pd.DataFrame(dense(each.X)[:, :8], each.obs_names, names)
    fit = fitted(reference, obsm="latent").uns["stablepca"]
    table = query.obsm["latent"]
    expected = (table.to_numpy() - fit["mean"]) @ fit["loadings"]
    query = query[:, :0].copy()
    for entry in (table[names[::-1]], table.to_numpy()):
        query.obsm["latent"] = entry
        assert_projects_to(expected, query, spc.tl.reference(reference))
    del query.obsm[KEY]
    for entry, match in ((table[names[:5]], "5 columns"), (table.add_prefix("y"), "other names")):
        query.obsm["latent"] = entry
        with pytest.raises(ValueError, match=match):
            spc.tl.project(query, reference)
    with pytest.raises(ValueError, match="Leave out `layer`"):
        spc.tl.project(query, reference, layer="counts")


def with_antibodies(names, seed=0):
    genes = make_counts(seed=seed)
    bound = np.random.default_rng(seed).poisson(400, (genes.n_obs, len(names)))
    kinds = ["Gene Expression"] * genes.n_vars + ["Antibody Capture"] * len(names)
    var = pd.DataFrame({"feature_types": kinds}, [*genes.var_names, *names])
    return ad.AnnData(np.c_[genes.X.toarray(), bound].astype(np.float32), genes.obs, var)


@pytest.mark.filterwarnings("ignore:.*(not genes|not unique)")
def test_an_antibody_is_never_taken_for_the_gene_of_its_name():
    names = [f"G{i}" for i in range(12)]
    reference, query = fitted(by_recipe(with_antibodies(names))), with_antibodies(names, 1)
    fitted_names = sorted(set(names) & set(reference.uns["stablepca"]["genes"]))
    assert 0 < len(fitted_names) < len(names)
    spc.tl.project(genes_alone := make_counts(seed=1), slim := spc.tl.reference(reference))
    for known in (reference, slim):
        assert_projects_to(genes_alone.obsm["X_stablepca"], query[:, ::-1].copy(), known)
    with pytest.raises(ValueError, match=f"lacks {len(fitted_names)} of the"):
        spc.tl.project(query[:, 12:].copy(), reference)


def test_genes_that_cellxgene_zeroed_count_as_missing():
    reference, query = fitted(logged(make_counts())), logged(make_counts(seed=1))
    query.var["feature_is_filtered"] = is_filtered = np.arange(query.n_vars) % 20 == 0
    assert_projects_to(expected_embedding(query, reference), query, reference)  # X was restored
    values, mean = query.X.toarray(), reference.uns["stablepca"]["mean"]
    zeroed = with_values(query, values * ~is_filtered)
    (warning,) = said(spc.tl.project, zeroed, reference)
    assert "lacks 10 fitted genes" in warning
    at_mean = expected_embedding(with_values(query, np.where(is_filtered, mean, values)), reference)
    np.testing.assert_allclose(zeroed.obsm["X_stablepca"], at_mean, atol=1e-4)
    zeroed.raw = make_counts(seed=1)
    assert_projects_to(expected_embedding(query, reference), zeroed, reference)


def test_ids_decide_where_symbols_were_changed(expected):
    symbols = make_counts().var_names
    query = named(make_counts(60, 1), np.roll(symbols, 1), feature_id=IDS + ".2")
    assert_projects_to(expected, query, slim(named(reference_counts(), symbols, gene_ids=IDS)))


def test_a_lazy_object_without_its_index_has_the_names_of_its_genes(tmp_path):
    logged(make_counts()).write_h5ad(tmp_path / "a.h5ad")
    lazy = fitted(ad.experimental.read_lazy(tmp_path / "a.h5ad", load_annotation_index=False))
    query = logged(make_counts())[:, ::-1].copy()
    for reference in (lazy, spc.tl.reference(lazy)):
        assert_projects_to(np.asarray(lazy.obsm["X_stablepca"]), query, reference)


def test_a_gene_that_is_not_counted_may_hold_nan():
    reference, query = fitted(by_recipe(make_counts())), make_counts(seed=1)
    spc.tl.project(query, reference)
    gaps = sparse.csr_matrix(np.full((query.n_obs, 1), np.nan, np.float32))
    values = sparse.hstack([sparse.csr_matrix(query.X), gaps], "csr")
    wider = ad.AnnData(values, query.obs, pd.DataFrame(index=[*query.var_names, "other"]))
    assert_projects_to(query.obsm[KEY], wider, reference)
