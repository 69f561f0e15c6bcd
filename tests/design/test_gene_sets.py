import gzip
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import assert_same_fit, blobs, conic_optimum
from matplotlib import pyplot

from vdastat import Penalty, PenaltyPath, VDAError, VDAWarning, read_gmt, vda, vda_matrix

SETS = {"a": [0, 1, 4], "b": [1, 2, 4, 5], "c": [4, 6], "twin of c": [4, 6], "inside a": [0]}


def named(sets):
    return {name: [f"x{j}" for j in members] for name, members in sets.items()}


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (Penalty(euclidean=0.06), {}),
        (Penalty(0.01, 0.04, 0.05), {}),
        (Penalty(euclidean=0.06), {"solver": "coordinate"}),
        (Penalty(ridge=0.5), {}),
    ],
)
def test_overlapping_groups_match_a_conic_solver_on_copied_columns(penalty, options):
    x, codes = blobs(n=45, p=8)
    factors = {"b": 0.7, "x7": 0}
    fit = vda_matrix(
        x, codes, penalty, groups=named(SETS), penalty_factor=factors, tol=1e-6, **options
    )
    members = {**SETS, "x3": [3], "x7": [7]}
    ends = np.cumsum([len(own) for own in members.values()])
    units = [
        (list(range(end - len(own), end)), factors.get(name, 1), len(own))
        for end, (name, own) in zip(ends, members.items(), strict=True)
    ]
    copies, target = x[:, np.concatenate(list(members.values()))], fit.vertices[codes]
    expected = conic_optimum(copies, target, np.ones(45), units, penalty, np.sqrt(3) / 2, 0.05)
    assert fit.objective == pytest.approx(expected, rel=2e-4)
    union = {f"x{j}" for name in fit.group_table().index for j in SETS[name]}
    assert union <= set(fit.selected) <= union | {"x3", "x7"}


@pytest.mark.parametrize("form", [np.float32, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize(("n", "k"), [(60, 3), (320, 9)])
def test_every_storage_and_solver_shares_columns_alike(form, n, k):
    x, codes = blobs(n=n, p=40, k=k)
    x = np.round(x) * (np.abs(x) > 1)
    options = {"penalty": Penalty(0, 0.03, 0.02), "groups": named(SETS), "tol": 1e-9}
    assert_same_fit(vda_matrix(form(x), codes, **options), vda_matrix(x, codes, **options))


def test_a_factor_can_be_in_two_groups(clinic):
    groups = {"one": ["site", "age"], "two": ["site", "dose"]}
    fit = vda("y ~ .", clinic, Penalty(euclidean=0.08), groups=groups, tol=1e-9)
    copied = {"one": ["site", "age"], "two": ["again", "dose"]}
    twice = vda("y ~ .", clinic.assign(again=clinic["site"]), fit.penalty, groups=copied, tol=1e-9)
    np.testing.assert_allclose(
        fit.transform(clinic), twice.transform(clinic.assign(again=clinic["site"])), atol=1e-4
    )
    pd.testing.assert_series_equal(
        fit.group_table()["effect"], twice.group_table()["effect"], atol=1e-3
    )
    assert fit.selection_table().loc["site", "group"] == "one, two"


@pytest.fixture(scope="module")
def pathways():
    generator, (x, codes) = np.random.default_rng(0), blobs(n=90, p=400, shift=0)
    sets = {f"set {g}": generator.choice(400, 20, replace=False) for g in range(150)}
    x[np.ix_(codes == 0, sets["set 3"])] += 0.9
    x[np.ix_(codes == 1, sets["set 8"])] += 0.6
    x[codes == 0, sets["set 3"][0]] += 2
    return vda_matrix(x, codes, groups=named(sets), cv=3), f"x{sets['set 3'][0]}"


def test_reports_speak_of_sets_and_their_leading_genes(pathways):
    fit, gene = pathways
    table = pickle.loads(pickle.dumps(fit)).group_table()
    assert table.index[:2].tolist() == ["set 3", "set 8"] and table.equals(fit.group_table())
    assert table.iloc[0]["leading"].startswith(f"{gene},") and table.iloc[0]["n_terms"] == 20
    assert table["frequency"].iloc[0] == 1 and table["effect"].is_monotonic_decreasing
    stable = fit.stability(n_subsamples=20, q=4, cutoff=0.8)
    assert stable.selected_groups[0] == "set 3" and stable.max_probability[gene] == 1
    for report in (fit.summary(), stable.summary()):
        (line,) = [line for line in str(report).splitlines() if line.startswith("set 3 ")]
        assert gene in line and max(map(len, str(report).splitlines())) <= 96
    assert "set 3" in [text.get_text() for text in stable.plot().axes[0].texts]
    assert stable.refit().selected == sorted(stable.selected, key=lambda name: int(name[1:]))
    pyplot.close("all")


def test_no_column_is_copied_for_the_sets_that_hold_it():
    generator, (x, codes) = np.random.default_rng(0), blobs(n=600, p=500)
    sets = named({g: generator.choice(500, 50, replace=False) for g in range(1000)})
    tracemalloc.start()
    vda_matrix(x, codes, PenaltyPath(n=3, min_ratio=0.8), groups=sets, cv=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * 50_000 * 8 / 5


def test_members_that_were_not_measured_are_skipped_in_one_warning():
    x, codes = blobs()
    groups = {"a": ["x0", "x1", "TP53"], "b": ["TP53", "MYC"], "c": ["x1", "x2", "x2"]}
    with pytest.warns(VDAWarning, match="Skipped 2 of.*'TP53', 'MYC'.*no member.*'b'") as caught:
        fit = vda_matrix(x, codes, Penalty(0, 0.05), groups=groups, penalty_factor={"b": 2})
    assert len(caught) == 1
    assert_same_fit(
        fit, vda_matrix(x, codes, fit.penalty, groups=named({"a": [0, 1], "c": [1, 2]}))
    )


GMT = "TNF\u03b1 set\thttp://example.org/1\tTP53\tHLA-A\nempty note\t\tMYC\tTP53\tMYC\n"


@pytest.mark.parametrize(
    "content",
    [
        GMT.encode(),
        GMT.rstrip().encode(),
        GMT.replace("\n", "\t\t\r\n\r\n").encode("utf-8-sig"),
        GMT.replace("\n", "\r").encode("utf-16"),
        GMT.replace("MYC", '"MYC" ').encode(),
        GMT.encode().replace(b"http", b"caf\xe9"),
        gzip.compress(GMT.replace("\n", "\r\n").encode("utf-8-sig"), mtime=0),
    ],
)
def test_gmt_files_are_read_as_they_are_saved(content, tmp_path):
    (tmp_path / "sets").write_bytes(content)
    assert read_gmt(tmp_path / "sets") == {
        "TNF\u03b1 set": ["TP53", "HLA-A"],
        "empty note": ["MYC", "TP53"],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GMT.replace("\t", ",").encode(), "Line 1.*tab"),
        (GMT.encode() + b"empty note\t\tCD4", "Line 3.*'empty note' again"),
        (GMT.encode().replace(b"MYC", b"M\xe9C"), "Line 2.*UTF-8"),
        (gzip.compress(GMT.encode(), mtime=0)[:-9], "damaged"),
        (b"\n", "no gene set"),
    ],
)
def test_bad_gmt_files_are_refused(content, message, tmp_path):
    (tmp_path / "sets").write_bytes(content)
    with pytest.raises(VDAError, match=message):
        read_gmt(tmp_path / "sets")


def read_text(text, folder, **options):
    (folder / "sets.gmt").write_text(text)
    return read_gmt(folder / "sets.gmt", **options)


@pytest.mark.parametrize(
    "first",
    ['a\t"two\nlines"\tx0\tx1', 'a\t"a\ttab, ""quoted"""\tx0\tx1', "a\t\tx0,1.0\tx1,0.25"],
)
def test_files_that_are_nearly_gmt(first, tmp_path):
    assert read_text(f"{first}\nb\tna\tx2\n", tmp_path) == {"a": ["x0", "x1"], "b": ["x2"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a\t"open\tx0\nb\tshut"\tx1\n', "Line 1.*opens a quote"),
        ('a\t"two\nlines"\tx0\nb\tna\tx1,x2\n', "Line 3.*several genes"),
        ("a\tb\tc\nna\tna\tna\nx0\tx1\tx2\n", "GMX"),
        ("a\tx0\tx1\nb\tx1\tx0\n", "descriptions=False"),
    ],
)
def test_files_that_would_be_misread_are_refused(text, message, tmp_path):
    with pytest.raises(VDAError, match=message):
        read_text(text, tmp_path)


def test_measured_genes_in_place_of_descriptions(tmp_path):
    text = "a\tx0\tx1\nb\tx2\tx3\n"
    with pytest.raises(VDAError, match="'x0', 'x2'.*descriptions=False"):
        vda_matrix(*blobs(), groups=dict(read_text(text, tmp_path)))
    assert read_text(text, tmp_path, descriptions=False) == named({"a": [0, 1], "b": [2, 3]})
    vda_matrix(*blobs(), Penalty(0, 0.05), groups=read_text(text, tmp_path, descriptions=True))


def mostly_lone_genes(set_shift):
    """Ten sets of 20 among 800 genes. The last gene is in no set, and is strong."""
    x, codes = blobs(n=80, p=800, k=2, shift=0)
    x[codes == 1, :10] += set_shift
    x[codes == 1, -1] += 2.2
    return x, codes, named({f"set {g}": range(20 * g, 20 * g + 20) for g in range(10)})


def test_a_set_and_a_strong_lone_gene_both_win():
    x, codes, sets = mostly_lone_genes(0.7)
    fit = vda_matrix(x, codes, groups=sets, cv=3)
    assert fit.group_table().index[0] == "set 0" and "x799" in fit.selected
    assert sum(int(name[1:]) >= 200 for name in fit.selected) <= 3


def test_exact_constants_weigh_lone_genes_as_documented_and_a_takeover_is_noticed():
    x, codes, sets = mostly_lone_genes(0)
    with pytest.warns(VDAWarning, match="No group was selected.*600 terms"):
        fit = vda_matrix(x, codes, Penalty(euclidean=0.25), groups=sets, tol=1e-9)
    alone = vda_matrix(x[:, 200:], codes, fit.penalty, tol=1e-9)
    assert fit.objective == pytest.approx(alone.objective)


def test_exclude_is_a_stock_list():
    def panel(exclude):
        return vda_matrix(*blobs(), n_terms=2, cv=False, exclude=exclude).selected

    assert "x0" not in panel(["x0", "XIST"])
    with pytest.warns(VDAWarning, match="'XIST'.*no effect"):
        panel(["XIST"])
    with pytest.warns(VDAWarning, match="Did you mean 'x1'"):
        panel(["x0", "X1", "XIST"])


def test_errors_list_every_absent_name():
    (x, codes), absent = blobs(), [f"g{j}" for j in range(8)]
    frame = pd.DataFrame(x, columns=absent)
    for work in (
        lambda: vda_matrix(x, codes, n_terms=8, keep=absent),
        lambda: vda_matrix(x, codes, penalty_factor=dict.fromkeys(absent, 0)),
        lambda: vda_matrix(x, codes, n_terms=2, cv=False).substitutes(absent),
        lambda: vda_matrix(frame, codes, Penalty(ridge=1)).predict(frame.add_prefix("new ")),
    ):
        with pytest.raises(VDAError, match=", ".join(map(repr, absent))):
            work()
