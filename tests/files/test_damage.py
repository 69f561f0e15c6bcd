"""A damaged file gives a VDAError or the very same model, and loading runs nothing."""

import io
import json
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
from fixtures.make_version2 import FOLDER, KINDS, rows_for
from helpers import LIGHT, ROOT, clinic_frame
from hypothesis import given, settings
from hypothesis import strategies as st

import vdastat
from vdastat import PenaltyPath, VDAError, vda
from vdastat.io.files import checksum
from vdastat.results.fit import _unpickle as from_bytes

DATA = clinic_frame()
OLD = (ROOT / "tests" / "fixtures" / "0.1.0" / "factors.vda").read_bytes()


@pytest.fixture(scope="module")
def fit():
    formula = "y ~ bs(age, df=4) + poly(dose, 2) + C(site, contr.sum) + site:noise"
    return vda(formula, DATA, PenaltyPath(n=4), cv=2)


@pytest.fixture(scope="module")
def content(fit):
    return fit.__reduce__()[1][0]


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(members.pop("model.json")), members


def packed(document, members, sign=False):
    """With `sign`, as a faulty program might write it: wrong, but with a valid checksum."""
    if sign:
        document = document | {"checksum": checksum(document)}
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in {"model.json": json.dumps(document), **members}.items():
            archive.writestr(name, value)
    return buffer.getvalue()


def places_in(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    return [place for key in keys for place in [(node, key), *places_in(node[key])]]


def spoil_a_field(document, generator):
    places = places_in(document["model"])
    node, key = places[generator.integers(len(places))]
    other, other_key = places[generator.integers(len(places))]
    wrong = [None, -1, 0, 99, 10**30, 0.5, "", "x", [], {}, True, other[other_key]]
    node[key] = json.loads(json.dumps(wrong[generator.integers(len(wrong))]))


@settings(max_examples=300)
@given(st.integers(0, 2**32), st.sampled_from(["bytes", "cut", "field", "member", "swap"]))
def test_damage_gives_an_error_or_an_equal_model(fit, content, seed, how):
    generator, (document, members) = np.random.default_rng(seed), members_of(content)
    name, other = generator.choice(list(members), 2)
    if how in ("bytes", "member"):
        data = bytearray(content if how == "bytes" else members[name])
        data[generator.integers(len(data))] ^= generator.integers(1, 256)
        members[name] = bytes(data)
    elif how == "field":
        spoil_a_field(document, generator)
    elif how == "swap":
        members[name] = members[other]
    damaged = {"bytes": members[name], "cut": content[: generator.integers(len(content))]}
    try:
        loaded = from_bytes(damaged.get(how, packed(document, members)))
    except VDAError:
        return
    assert loaded.predict_proba(DATA).equals(fit.predict_proba(DATA))
    assert str(loaded.summary()) == str(fit.summary()) and loaded.path.equals(fit.path)


@pytest.mark.filterwarnings("ignore::vdastat.VDAWarning")
@settings(max_examples=400)
@given(st.integers(0, 2**32), st.sampled_from(["old", *KINDS]))
def test_a_file_that_passes_the_checks_can_be_used(seed, kind):
    """Without a checksum to stop it, a wrong field is refused on loading or does no harm."""
    content = OLD if kind == "old" else (FOLDER / "version2" / f"{kind}.vda").read_bytes()
    document, members = members_of(content)
    spoil_a_field(document, np.random.default_rng(seed))
    try:
        loaded = from_bytes(packed(document, members, sign=True))
        probabilities = loaded.at("1se").predict_proba(
            rows_for("code" if kind == "old" else kind, "new")
        )
        assert str(loaded.summary()) and len(loaded.path)
        assert len(loaded.selection_table()) == len(loaded.selected)
    except VDAError:
        return
    assert probabilities.shape == (12, 3)


@pytest.mark.parametrize("is_old", [True, False])
def test_a_point_beyond_the_path_is_refused_on_loading(content, is_old):
    document, members = members_of(OLD if is_old else content)
    (document["model"] if is_old else document["model"]["choice"])["point"] = 99
    with pytest.raises(VDAError, match="point cannot be 99"):
        from_bytes(packed(document, members, sign=True))


@pytest.mark.parametrize("length", [10**8, 10**15])
def test_a_false_header_asks_for_no_memory(length):
    document, members = members_of(OLD)
    header = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    members[document["model"]["tuned"]["scaling"]["center"]["file"]] = buffer.getvalue()
    tracemalloc.start()
    with pytest.raises(VDAError, match="header"):
        from_bytes(packed(document, members))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_a_module_is_imported_only_when_a_prediction_needs_it(tmp_path, monkeypatch):
    (tmp_path / "lab_tools.py").write_text("def halve(values):\n    return values / 2\n")
    monkeypatch.syspath_prepend(tmp_path)
    halve = __import__("lab_tools").halve
    fit = vda("y ~ halve(age) + dose", DATA, LIGHT)
    fit.save(tmp_path / "m")
    del sys.modules["lab_tools"], halve
    vdastat.load(tmp_path / "m").save(tmp_path / "again")
    loaded = vdastat.load(tmp_path / "again")
    assert loaded.summary() and "lab_tools" not in sys.modules
    assert loaded.predict(DATA).equals(fit.predict(DATA))
    del sys.modules["lab_tools"]
    (tmp_path / "lab_tools.py").unlink()
    with pytest.raises(VDAError, match="module 'lab_tools'.*context="):
        loaded.predict(DATA)
