"""A file of names gives the same names however it was saved, or an error that names the cause."""

import pandas as pd
import pytest

from stablepca.reading.names import Names

SIZES = pd.Series([1200, 30, 20, 10], list("0123"))
CLEAN = (
    'cluster,markers,name,n_cells\n0,"A, B",T cells,1200\n1,C,naïve B,30\n2,D,,20\n3,E,T cells,10\n'
)
EXPECTED = ["T cells", "naïve B", "", "T cells"]


@pytest.fixture
def names_in(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "names.csv").write_bytes(text.encode(encoding))
        return list(Names.read(path).of(SIZES)["name"])

    return read


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";").replace('"A; B"', "A, B"),
    "tabs": CLEAN.replace(",", "\t"),
    "byte-order mark": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "capitals": CLEAN.replace("cluster,markers,name,n_cells", "Cluster,MARKERS,Name,N_Cells"),
    "one type in two cases": CLEAN.replace("E,T cells", "E,tCells"),
    "spaces": CLEAN.replace(",", " , "),
    "empty rows": "\n,,,\n" + CLEAN.replace("\n2", "\n,,,\n\n2"),
    "title": "My clusters, as of May\n\n" + CLEAN,
    "only the named, in another order": "name,cluster\nT cells,3\nnaïve B,1\nT cells,0\n",
    "numbers as typed": "cluster,name\n0.0,T cells\nCluster 1,naïve B\n03,T cells\n3,T cells\n",
    "thousands": CLEAN.replace("1200", '"1,200"').replace(",30", ",30.0"),
    "row numbers": ",cluster,name\n1,0,T cells\n2,1,naïve B\n3,3,T cells\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_names(names_in, form):
    assert names_in(FORMS[form]) == EXPECTED


def test_the_mark_before_a_formula_is_no_part_of_a_name(names_in):
    assert names_in("cluster,name\n0,'+ve\n1,-ve\n")[:2] == ["+ve", "-ve"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "17,F,NK,\n", "does not have: '17'. Its clusters run from 0 to 3"),
        (CLEAN + "1,F,NK,30\n", "cluster '1' in several rows, with the names 'naïve B', 'NK'"),
        (CLEAN + ",F,NK,\n", "Line 6 .* has a name, but no cluster"),
        (CLEAN.replace(",30", ",31"), "written for other clusters: its cluster 1 has 31 cells"),
        (CLEAN.replace("name", "type"), "the columns 'cluster' and 'name'"),
        ("cluster,name\n0,T cells, naive\n", "Line 2 .* more values than the header"),
    ],
)
def test_an_unclear_file_is_refused(names_in, text, message):
    with pytest.raises(ValueError, match=message):
        names_in(text)


def test_another_encoding_is_refused_with_the_remedy(names_in):
    with pytest.raises(ValueError, match="save it as 'CSV UTF-8'"):
        names_in(CLEAN, "cp1252")


def test_a_file_that_was_not_filled_in_is_pointed_out(names_in):
    with pytest.warns(UserWarning, match="No cluster has a name"):
        assert names_in("cluster,name\n0,\n") == [""] * 4
