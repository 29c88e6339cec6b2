"""`update`, on streams that drift. Each batch is predicted before it is learnt from."""

import numpy as np
import pandas as pd
import pytest

import lcpi
from lcpi import LcpiError, LcpiWarning

pytestmark = pytest.mark.filterwarnings("ignore::lcpi.EmptyIntervalWarning")


def rows(count, seed, drift=0.0):
    """With a `drift` of 1, the mean bends away, the noise doubles, and x moves toward the noisy end."""
    r, late = np.random.default_rng(seed), drift * np.arange(count) / count
    x, g = r.uniform(0, 1, count) + late / 2, r.choice(["a", "b"], count)
    noise = np.exp(x) * (1 + (late > 0.4)) * r.normal(size=count)
    return pd.DataFrame(
        {"x": x, "g": g, "y": 30 + x + 8 * late**2 * (1 + (g == "a")) + noise, "w": 1 + 3 * (x > 0.9)}
    )


DATA, STREAM = rows(500, 0), rows(3_000, 1, drift=1)


def followed(res, stream, size):
    """The last results, and each row's length and whether it was covered."""
    outcomes = []
    for start in range(0, len(stream), size):
        batch = stream[start : start + size]
        outcomes.append(
            batch.assign(length=res.predict(batch)["length"], covered=res.covers(batch).astype(bool))
        )
        res = res.update(batch if res.glance()["target_length"].isna().item() else batch.drop(columns="y"))
    return res, pd.concat(outcomes)


@pytest.mark.parametrize("size", [20, 300])
def test_a_coverage_keeps_up(size):
    res = lcpi.fit("y ~ x", DATA, coverage=0.9)
    assert res.covers(STREAM).mean() < 0.75
    last, outcomes = followed(res, STREAM, size)
    assert outcomes["covered"].mean() == pytest.approx(0.9, abs=0.02)
    text = last.summary().as_text()
    assert (
        f"3,000 rows in {3_000 // size} batches" in text
        and f"coverage of {outcomes['covered'].mean():.1%}" in text
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"transform": "log", "family": "t", "min_probability": 0.2}])
def test_a_length_keeps_up(options):
    res = lcpi.fit("y ~ x", DATA, length=4, **options)
    stream = STREAM.assign(x=STREAM["x"] - np.arange(3_000) / 2_000)
    assert res.predict(stream)["length"].mean() != pytest.approx(4, rel=0.1)
    assert followed(res, stream, 100)[1]["length"].mean() == pytest.approx(4, rel=0.02)


def test_single_rows_keep_sets_that_differ_by_row():
    res, stream = lcpi.fit("y ~ x", DATA, length=4), rows(150, 2)
    assert np.corrcoef(followed(res, stream, 1)[1]["length"], res.predict(stream)["length"])[0, 1] > 0.9


def test_without_a_drift_the_sets_stay_about_as_long():
    res, stream = lcpi.fit("y ~ x", DATA, coverage=0.9), rows(3_000, 3)
    best = res.calibrate(calibration=stream, unlabeled=stream).mean_length
    assert followed(res, stream, 50)[1]["length"].mean() == pytest.approx(best, rel=0.03)


def test_it_recovers_from_a_jump_that_no_set_covers_and_from_sets_that_are_all_empty():
    stream = rows(3_000, 4)
    jumped = stream.assign(y=stream["y"] + 100.0 * (stream.index > 1_000))
    assert followed(lcpi.fit("y ~ x", DATA, coverage=0.9), jumped, 25)[1]["covered"].mean() > 0.88
    res, noisy = lcpi.fit("y ~ x", DATA, length=1), stream.assign(x=stream["x"] + 1.2)
    assert not res.predict(noisy)["length"].any()
    assert followed(res, noisy, 100)[1]["length"].mean() == pytest.approx(1, rel=0.02)


def test_each_group_follows_its_own_rows():
    res = lcpi.fit("y ~ x", DATA, coverage=0.9, by="g")
    np.testing.assert_allclose(followed(res, STREAM, 100)[1].groupby("g")["covered"].mean(), 0.9, atol=0.02)
    one = res.update(STREAM.query("g == 'a'").tail(50))
    assert one.threshold["b"] == res.threshold["b"] and one.threshold["a"] < res.threshold["a"]
    with pytest.warns(LcpiWarning, match="leaves out 3 rows .* a group of 'g' that has no λ"):
        assert res.update(STREAM.head(3).assign(g="c")) is res


def test_the_weighted_coverage_of_whole_numbers_keeps_up():
    res = lcpi.fit("I(round(y)) ~ x", DATA, coverage=0.8, discrete=True, sampling_weights="w")
    outcomes = followed(res, STREAM, 100)[1]
    assert np.average(outcomes["covered"], weights=outcomes["w"]) == pytest.approx(0.8, abs=0.02)


def test_a_saved_model_goes_on_learning_and_the_old_results_stay(tmp_path):
    res = lcpi.fit("y ~ x", DATA, coverage=0.9)
    before, first = res.threshold, res.update(STREAM[:700])
    first.save(tmp_path / "model")
    loaded, kept = lcpi.load(tmp_path / "model").update(STREAM[700:]), first.update(STREAM[700:])
    assert loaded.threshold == kept.threshold and loaded.summary().as_text() == kept.summary().as_text()
    assert res.threshold == before == kept.calibrate(coverage=0.9).threshold != kept.threshold
    assert kept.mean_length == pytest.approx(kept.predict(STREAM[700:])["length"].mean())
    assert kept.update(STREAM[:0]) is kept


def test_what_cannot_be_learnt_from_is_named():
    res = lcpi.fit("y ~ x", DATA, coverage=0.9)
    with pytest.raises(LcpiError, match="'y'"):
        res.update(STREAM.drop(columns="y"))
    with pytest.raises(LcpiError, match="needs each row's response"):
        res.update(STREAM.assign(y=np.nan))
    with pytest.warns(LcpiWarning, match="leaves out 1 row"):
        updated = res.update(STREAM[:9].assign(y=[np.nan] + [30.0] * 8))
    with pytest.raises(LcpiError, match="Call evaluate with a labeled frame"):
        updated.evaluate()
    with pytest.warns(LcpiWarning, match="out of reach"):
        res.calibrate(max_length=12).update(STREAM.assign(y=99.0))


def test_compare_keeps_an_updated_threshold():
    res = lcpi.fit("y ~ x", DATA, coverage=0.9)
    models, new = {"fixed": res, "updated": res.update(STREAM[2_000:2_500])}, STREAM[2_500:]
    expected = [model.evaluate(new)["coverage"].item() for model in models.values()]
    np.testing.assert_allclose(lcpi.compare(models, new)["coverage"], expected)
    with pytest.raises(LcpiError, match="cannot be cross-validated"):
        lcpi.compare(models)
