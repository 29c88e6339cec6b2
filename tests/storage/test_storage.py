import json
import pickle
import re
import subprocess
import sys
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest

import lcpi
from lcpi.storage import migrations
from lcpi.storage.files import replacing
from tests.helpers import make_frame


@pytest.fixture
def path(tmp_path, d):
    lcpi.fit("y ~ s(x) + np.log(x):g", d, length=2, by="g").save(tmp_path / "model.lcpi")
    return tmp_path / "model.lcpi"


def rewritten(path, edit=lambda text: text, extra=None):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["model.json"] = edit(members["model.json"].decode())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (members | (extra or {})).items():
            archive.writestr(name, content)
    return path


def test_a_new_process_predicts_identically(tmp_path, d):
    def bend(x):
        return np.sqrt(x)

    res = lcpi.fit("y ~ bend(x) + bs(x, df=4) + g", d, length=2)
    res.save(tmp_path / "model")
    d.to_pickle(tmp_path / "rows")
    script = """import lcpi, pandas as pd
res = lcpi.load("model", trusted=True)
pd.to_pickle((res.predict(pd.read_pickle("rows")), str(res.summary())), "out")"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    predictions, summary = pd.read_pickle(tmp_path / "out")
    pd.testing.assert_frame_equal(predictions, res.predict(d), check_exact=True)
    assert summary == str(res.summary())
    with pytest.raises(lcpi.LcpiError, match=r"'bend'.*trusted=True"):
        lcpi.load(tmp_path / "model")


def test_a_loaded_model_calibrates_on_new_frames(path, d):
    loaded, new = lcpi.load(path), make_frame(seed=1)
    res = lcpi.fit("y ~ s(x) + np.log(x):g", d, length=2, by="g")
    for options in ({"length": 1, "unlabeled": new}, {"coverage": 0.8, "calibration": new}):
        again = loaded.calibrate(**options)
        pd.testing.assert_series_equal(again.threshold, res.calibrate(**options).threshold)
        again.save(path)
        assert "needs the training rows" in " ".join(lcpi.load(path).summary().as_text().split())
    pd.testing.assert_frame_equal(loaded.evaluate(), res.evaluate())
    pd.testing.assert_frame_equal(loaded.tidy(), res.tidy())


@pytest.mark.parametrize(
    "use",
    [
        "predict()",
        "resid",
        "fittedvalues",
        "tradeoff()",
        "calibrate(length=1)",
        "calibrate(coverage=0.9)",
        "evaluate(by='g')",
        "plot_diagnostics()",
    ],
)
def test_what_needs_the_training_rows_says_so(path, use):
    with pytest.raises(lcpi.LcpiError, match="needs the training rows"):
        eval(f"res.{use}", {"res": lcpi.load(path)})


@pytest.mark.parametrize("family", ["normal", "auto"])
def test_the_file_does_not_grow_with_the_rows(tmp_path, family):
    data = make_frame(6_000 if family == "normal" else 2_500)
    lcpi.fit("y ~ x + g", data, length=2, family=family).save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        content = b"".join(archive.read(name) for name in archive.namelist())
        shapes = [
            entry["shape"] for entry in json.loads(archive.read("model.json"))["objects"] if "array" in entry
        ]
    assert max(np.prod(shape) for shape in shapes) < len(data)
    assert not any(value.tobytes() in content for value in data["y"].to_numpy()[:200])


def test_a_failed_save_leaves_the_older_file_whole(path, d, monkeypatch):
    before, res = path.read_bytes(), lcpi.fit("y ~ x", d, length=1)

    def full_disk(*args, **options):
        raise OSError("no space left")

    monkeypatch.setattr(zipfile.ZipFile, "writestr", full_disk)
    with pytest.raises(OSError, match="no space"):
        res.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    with pytest.raises(lcpi.LcpiError, match="folder does not exist"):
        res.save(path.parent / "absent" / "model")


def test_damage_anywhere_is_refused_or_harmless(path, d):
    whole, expected = path.read_bytes(), lcpi.load(path).predict(d)
    refusals = 0
    for place in range(0, len(whole), len(whole) // 150):
        for content in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]):
            path.write_bytes(content)
            try:
                pd.testing.assert_frame_equal(lcpi.load(path).predict(d), expected)
            except lcpi.LcpiError:
                refusals += 1
    assert refusals > 200


def test_other_files_are_refused(path, d):
    for write in (d.to_csv, d.to_pickle, lambda target: d.to_csv(target, compression="zip")):
        write(path)
        with pytest.raises(lcpi.LcpiError, match="not a saved lcpi model"):
            lcpi.load(path)
    with pytest.raises(lcpi.LcpiError, match="no such file"):
        lcpi.load(path.with_name("absent"))


def test_a_newer_version_is_refused(path):
    with pytest.raises(lcpi.LcpiError, match=r"version 99.*Upgrade"):
        lcpi.load(rewritten(path, lambda text: re.sub(r'"version": \d+', '"version": 99', text)))


@pytest.mark.parametrize(("version", "steps"), [(1, ["to 2", "to 3"]), (2, ["to 3"]), (3, [])])
def test_a_file_passes_through_each_migration_since_its_version(monkeypatch, version, steps):
    monkeypatch.setattr(migrations, "MIGRATIONS", [lambda done, v=v: done.append(f"to {v}") for v in (2, 3)])
    monkeypatch.setattr(migrations, "FORMAT_VERSION", 3)
    migrations.migrate(done := [], version)
    assert done == steps


def test_a_file_that_unpacks_past_the_limit_is_refused(path, monkeypatch):
    monkeypatch.setattr("lcpi.storage.archive.MAX_BYTES", 2**20)
    with pytest.raises(lcpi.LcpiError, match="too large"):
        lcpi.load(rewritten(path, extra={"data/0": bytes(2**21)}))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"np.log"', '"np.load"'),
        ('"np.log"', '"eval"'),
        ('"record": "call"', '"record": "os.system"'),
        ('"<f8"', '"|O"'),
    ],
)
def test_a_file_can_name_nothing_unknown(path, old, new):
    with pytest.raises(lcpi.LcpiError, match="damaged"):
        lcpi.load(rewritten(path, lambda text: text.replace(old, new)))


def test_a_formula_in_a_file_is_only_text(path, d, tmp_path):
    marker = tmp_path / "ran"
    code = f"open({str(marker)!r}, 'w')"
    res = lcpi.load(rewritten(path, lambda text: text.replace("np.log(x)", code)))
    assert res.predict(d)["fit"].notna().all() and not marker.exists()


def test_results_pass_through_joblib_with_a_lambda(d):
    cube = lambda x: x**3  # noqa: E731, F841
    res = lcpi.fit("y ~ cube(x)", d, length=2, variance="~ x")
    assert res.mean_glm.nobs == 200
    assert pickle.loads(pickle.dumps(res)).mean_glm.nobs == 200
    (found,) = joblib.Parallel(2)([joblib.delayed(res.calibrate)(length=1)])
    pd.testing.assert_frame_equal(found.predict(), res.calibrate(length=1).predict())


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_a_draft_is_never_more_open_than_the_file(path, mode):
    path.chmod(mode)
    with replacing(path):
        assert [file.stat().st_mode & 0o777 & ~mode for file in path.parent.iterdir()] == [0, 0]
    assert path.stat().st_mode & 0o777 == mode
