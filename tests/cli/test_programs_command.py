import anndata as ad
import pandas as pd
from pandas.testing import assert_frame_equal
from planted import SHARED, planted, row_of

import stablepca as spc


def test_the_table_is_that_of_the_library(run, drawn):
    adata = planted()
    adata.var["symbol"], adata.obs["arm"] = adata.var_names.str.upper(), adata.obs["batch"] == "b0"
    adata.write_h5ad("a.h5ad")
    summary = run(
        "programs a.h5ad -b batch -k 4 --n-genes 10 --gene-symbols symbol -o t.csv "
        "--plot t.png --label-key type --condition-key arm"
    )
    expected = spc.tl.gene_programs(adata, "batch", 4, n_genes=10, gene_symbols="symbol")
    written = pd.read_csv("t.csv", index_col=0, keep_default_na=False)
    assert_frame_equal(written, expected, check_dtype=False, check_index_type=False)
    assert (len(summary["programs"]), summary["warnings"], len(drawn)) == (4, [], 1)
    assert summary["notes"] == expected.attrs["notes"]

    adata.write_h5ad("programs.h5ad")
    planted((40,), seed=1).write_h5ad("query.h5ad")
    run("project query.h5ad programs.h5ad --key programs -o scored.h5ad")
    run("project scored.h5ad programs.h5ad --key programs -o scored.h5ad --overwrite")
    scored = ad.read_h5ad("scored.h5ad")
    assert (scored.obs[expected.index].to_numpy() == scored.obsm["programs"]).all()


def test_counts_are_normalised_unasked_and_a_fit_is_taken_as_it_is(run, fail):
    planted().write_h5ad("a.h5ad")
    line = "programs a.h5ad -b batch -k 4 --layer counts -o t.csv"
    assert "--recipe" in fail(f"{line} --no-recipe", one_line=False)
    assert "needs --plot" in fail(f"{line} --label-key type", 2)
    assert "needs --plot" in fail(f"{line} --condition-key type", 2)
    assert run(line)["warnings"] == []
    assert row_of(pd.read_csv("t.csv"), SHARED[0])["batch_share"] == 1
    run("fit a.h5ad -b batch -k 2 --layer counts --key-added mine -o fit.h5ad")
    (fitted := ad.read_h5ad("fit.h5ad")).X = None
    fitted.write_h5ad("fit.h5ad")
    run("programs fit.h5ad -b batch -k 4 -o u.csv")
    assert_frame_equal(pd.read_csv("u.csv"), pd.read_csv("t.csv"), rtol=1e-4)
