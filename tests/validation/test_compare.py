"""`lcpi.compare`."""

import numpy as np
import pytest

import lcpi
from tests.helpers import clustered, make_frame

DATA, NEW = make_frame(300), make_frame(400, 1)
LINE = lcpi.fit("y ~ x + g", DATA, length=2)


def test_on_new_rows_the_differences_are_paired(tmp_path):
    curve = lcpi.fit("y ~ s(x) + g", DATA, coverage=0.5)
    table, curve = lcpi.compare({"line": LINE, "curve": curve}, NEW), curve.calibrate(length=2)
    measures = {
        "mean_length": lambda res: res.predict(NEW)["length"],
        "coverage": lambda res: res.covers(NEW).astype(float),
        "log_score": lambda res: res.distribution(NEW).logpdf(NEW["y"]),
    }
    for name, measure in measures.items():
        gain = measure(curve) - measure(LINE)
        found = table[[name, f"{name}_diff", f"{name}_diff_se"]].to_numpy()
        np.testing.assert_allclose(
            found, [[measure(LINE).mean(), 0, 0], [measure(curve).mean(), gain.mean(), gain.sem()]]
        )
    curve.save(tmp_path / "model")
    np.testing.assert_allclose(
        lcpi.compare({"line": LINE, "curve": lcpi.load(tmp_path / "model")}, NEW), table
    )


def test_models_share_the_first_ones_folds_and_target():
    twin, knn = (
        lcpi.fit("y ~ g + x", DATA, length=1, rng=5),
        lcpi.fit("y ~ x + g", DATA, length=3, learner="knn"),
    )
    table = lcpi.compare(
        {"line": LINE, "twin": twin, "knn": knn, "curve": lcpi.fit("y ~ s(x) + g", DATA, length=2)}
    )
    np.testing.assert_allclose(table.loc["twin"], table.loc["line"], atol=1e-7)
    np.testing.assert_allclose(table["mean_length"], 2)
    assert table.loc["line", "coverage"] == LINE.evaluate()["coverage"].item()
    assert table.loc["curve", "log_score_diff"] > 2 * table.loc["curve", "log_score_diff_se"] > 0


def test_clusters_widen_the_standard_errors():
    def error(**options):
        fits = {
            terms: lcpi.fit(f"y ~ {terms}", clustered(40, 0), coverage=0.8, **options)
            for terms in ("x", "x + a")
        }
        return lcpi.compare(fits)["log_score_diff_se"].iloc[1]

    assert error(cluster="k") > 2 * error()


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("log(y) ~ x", DATA, {}, "transform="),
        ("y ~ x", NEW.head(300), {}, "other rows"),
        ("y ~ x", DATA.assign(x=DATA["x"].mask(DATA.index == 3)), {}, "other rows"),
        ("y ~ x", DATA, {"sampling_weights": "x"}, "another sampling_weights"),
    ],
)
def test_unlike_models_are_refused(formula, data, options, message):
    with pytest.raises(lcpi.LcpiError, match=message):
        lcpi.compare({"a": LINE, "b": lcpi.fit(formula, data, length=1, **options)})
    with pytest.raises(lcpi.LcpiError, match="dict of results"):
        lcpi.compare([LINE])


def test_the_log_score_counts_the_mass_on_a_bound():
    data, new = (frame.assign(y=frame["y"].clip(lower=12.5)) for frame in (DATA, NEW))
    fits = {
        family: lcpi.fit("y ~ x", data, length=2, bounds=(12.5, None), family=family)
        for family in ("normal", "empirical")
    }
    expected = [res.distribution(new).logpdf(new["y"]).mean() for res in fits.values()]
    np.testing.assert_allclose(
        lcpi.compare(fits, new)["log_score_diff"], np.subtract(expected, expected[0]), atol=1e-3
    )
