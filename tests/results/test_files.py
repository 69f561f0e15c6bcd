import copy
import io
import json
import math
import pickle
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import LIGHT, ROOT, assert_same_fit, blobs, clinic_frame, run_python

import vdastat
from vdastat import Penalty, VDAError, vda, vda_matrix

FORMULA = "y ~ bs(age, df=4) + poly(dose, 2) + site + scale(count):C(site, contr.sum) + noise"


@pytest.fixture
def fit(clinic):
    return vda(FORMULA, clinic, cv=3)


@pytest.fixture
def file(fit, tmp_path):
    fit.save(tmp_path / "model.vda")
    return tmp_path / "model.vda"


def test_a_fresh_process_gets_the_same_model(fit, file, clinic):
    code = """
import sys, helpers, vdastat
fit = vdastat.load(sys.argv[1])
# The effects at another point are worked out on the rows.
moved = vdastat.load(sys.argv[1], data=helpers.clinic_frame()).at("1se")
print(fit.summary(), moved.summary(), fit.path.to_csv(), fit.selection_table().to_csv())
print(fit.predict_proba(helpers.clinic_frame(seed=1)).to_csv())
"""
    parts = (
        fit.summary(),
        fit.at("1se").summary(),
        fit.path.to_csv(),
        fit.selection_table().to_csv(),
    )
    expected = " ".join(map(str, parts)) + f"\n{fit.predict_proba(clinic_frame(seed=1)).to_csv()}\n"
    assert run_python(code, file).stdout == expected


def test_the_version_1_fixture_opens_whole():
    folder = ROOT / "tests" / "fixtures"
    fit, expected = (
        vdastat.load(folder / "version1.vda"),
        json.loads((folder / "version1.json").read_text()),
    )
    new, train = (pd.DataFrame(expected[name]) for name in ("new", "train"))
    np.testing.assert_allclose(fit.predict_proba(new), expected["probabilities"], rtol=1e-9)
    np.testing.assert_allclose(fit.path["cv_mean"], expected["cv_mean"])
    np.testing.assert_allclose(fit.selection_table()["frequency"], expected["frequency"])
    assert fit.selected == expected["selected"] and fit.at("1se").selected == expected["1se"]
    assert expected["call"] in " ".join(str(fit.summary()).split())
    assert fit.at(fit.penalty, data=train).objective == pytest.approx(fit.objective, rel=2e-4)
    with pytest.raises(VDAError, match="training rows"):
        fit.infer(train)


def test_the_file_holds_json_and_arrays_but_no_rows(file, clinic):
    with zipfile.ZipFile(file) as archive:
        assert json.loads(archive.read("model.json"))["version"] == 5
        arrays = [np.load(archive.open(n), allow_pickle=False) for n in archive.namelist()[1:]]
    assert not any(np.isin(clinic["noise"], array).any() for array in arrays)


def test_methods_that_need_the_rows_ask_for_them(fit, file, clinic):
    loaded = vdastat.load(file)
    for work in (lambda: loaded.at(LIGHT), loaded.stability, loaded.plot_vertices):
        with pytest.raises(VDAError, match="data="):
            work()
    assert_same_fit(loaded.at(LIGHT, data=clinic), fit.at(LIGHT))
    stable = loaded.stability(data=clinic, n_subsamples=10)
    assert stable.probabilities.equals(fit.stability(n_subsamples=10).probabilities)
    for other in (clinic[1:], clinic[::-1], clinic.assign(noise=-clinic["noise"])):
        with pytest.raises(VDAError, match="training data as it was|differs"):
            loaded.at(LIGHT, data=other)


def test_a_matrix_model_takes_its_rows_as_a_pair(tmp_path):
    x, codes = blobs()
    fit = vda_matrix(x, codes, cv=3, weights=np.arange(60) % 5)
    fit.save(tmp_path / "m")
    assert_same_fit(vdastat.load(tmp_path / "m").at(LIGHT, data=(x, codes)), fit.at(LIGHT))


@pytest.mark.parametrize(
    "labels",
    [
        [True, False, True],
        [5, 2, 9],
        pd.cut([1, 5, 9], [0, 3, 6, 10]),
        pd.Categorical([3, 1, 2], [3, 2, 1]),
    ],
)
def test_labels_survive_a_round_trip(clinic, labels):
    fit = vda("y ~ .", clinic.assign(y=pd.Series(labels).iloc[np.arange(90) % 3].array), LIGHT)
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(fit)).predict(clinic), fit.predict(clinic)
    )


def rewritten(file, change):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["model.json"] = json.dumps(json.loads(members["model.json"]) | change)
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:2000]), "truncated"),
        (lambda file: file.write_bytes(b""), "not a vdastat model"),
        (lambda file: file.write_bytes(pickle.dumps([1])), "not a vdastat model"),
        (
            lambda file: file.write_bytes(
                file.read_bytes().replace(file.read_bytes()[200:220], bytes(20))
            ),
            "damaged",
        ),
        (lambda file: zipfile.ZipFile(file, "w").close(), "not a vdastat model"),
        (lambda file: rewritten(file, {"format": "other"}), "not a vdastat model"),
        (lambda file: rewritten(file, {"model": 3}), "damaged"),
        (lambda file: rewritten(file, {"version": 6}), "newer.*Upgrade"),
    ],
)
def test_bad_files_get_a_clear_error(file, spoil, message):
    spoil(file)
    with pytest.raises(VDAError, match=message):
        vdastat.load(file)


def test_a_failed_save_leaves_the_old_file_whole(fit, file, monkeypatch):
    def disk_full(*arguments, **options):
        raise OSError("No space left on device")

    before = file.read_bytes()
    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit.save(file)
    assert file.read_bytes() == before and list(file.parent.iterdir()) == [file]


def test_pickles_leave_the_callers_namespace_behind(clinic, tmp_path):
    secret, unpicklable, power = "hunter2" * 3, (n for n in range(3)), 2
    fit = vda("y ~ I(age**power * math.pi) + site", clinic, LIGHT)
    joblib.dump(fit, tmp_path / "m")
    with zipfile.ZipFile(io.BytesIO(fit.__reduce__()[1][0])) as archive:
        context = json.loads(archive.read("model.json"))["context"]
    assert context == {"power": power, "math": {"type": "import", "place": [math.__name__]}}
    assert secret.encode() not in pickle.dumps(fit) and next(unpicklable) == 0
    for twin in (pickle.loads(pickle.dumps(fit)), joblib.load(tmp_path / "m"), copy.deepcopy(fit)):
        assert twin.predict_proba(clinic).equals(fit.predict_proba(clinic))


def test_the_callers_own_function_is_asked_for_by_name(clinic, tmp_path):
    def fitted():
        def squash(values):
            return np.tanh(values)

        return vda("y ~ squash(dose)", clinic, Penalty(ridge=1)), squash

    fit, function = fitted()
    fit.save(tmp_path / "m")
    with pytest.raises(VDAError, match="needs 'squash'.*context="):
        vdastat.load(tmp_path / "m").predict(clinic)
    loaded = vdastat.load(tmp_path / "m", context={"squash": function})
    assert loaded.predict(clinic).equals(fit.predict(clinic))


def test_a_write_protected_file_is_left_alone(file):
    fit, before = vdastat.load(file), file.read_bytes()
    file.chmod(0o444)
    with pytest.raises(VDAError, match="write-protected"):
        fit.save(file)
    assert file.read_bytes() == before
