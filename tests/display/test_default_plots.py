"""`plot()` draws the right picture for the model."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import lcpi

pytestmark = pytest.mark.filterwarnings("ignore::lcpi.LcpiWarning")
RNG = np.random.default_rng(0)
VISITS = pd.DataFrame({"unit": np.repeat(np.arange(18), 8), "day": np.tile(np.arange(8), 18)})
VISITS["y"] = 5 * RNG.normal(size=18)[VISITS["unit"]] + VISITS["day"] + RNG.normal(size=144)
MONTHS = pd.DataFrame({"date": pd.date_range("2010", periods=96, freq="MS"), "month": np.arange(96) % 12})
MONTHS["y"] = 10 * np.sin(MONTHS["month"] / 2) + np.cumsum(RNG.normal(size=96)) / 2 + RNG.normal(size=96)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def bars(ax):
    return np.array([(bar.get_y(), bar.get_y() + bar.get_height()) for bar in ax.patches])


def points(ax, verdict=""):
    dots = [own for own in ax.collections if own.get_label().startswith(verdict or ("covered", "missed"))]
    return np.concatenate([own.get_offsets() for own in dots] or [np.zeros((0, 2))])


def line(ax, label):
    return next(own for own in ax.lines if own.get_label() == label).get_data()


def overprint(texts):
    boxes = [
        Text.get_window_extent(text).padded(-0.5) for text in texts if text.get_text() and text.get_visible()
    ]
    return any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_known_groups_get_each_rows_own_set():
    res = lcpi.fit("y ~ day + (1 | unit)", VISITS, length=2.5)
    ax = res.plot()
    assert ax.get_xlabel() == "day"
    np.testing.assert_allclose(bars(ax), res.predict()[["lower", "upper"]])
    assert len(points(ax, "missed")) == (~res.covers(VISITS)).sum()
    assert len(np.unique(points(ax)[:, 0])) == 144  # side by side, within each day
    assert np.bincount(points(ax)[:, 0].round().astype(int)).tolist() == [18] * 8


def test_one_groups_band_has_only_its_own_points():
    res = lcpi.fit("y ~ day + (1 | unit)", VISITS, length=2.5)
    np.testing.assert_allclose(np.sort(points(res.plot(at={"unit": 3}))[:, 1]), np.sort(VISITS["y"][24:32]))


@pytest.mark.parametrize(("options", "drawn"), [({"cluster": "unit"}, {}), ({}, {"quantiles": 0.5})], ids=str)
def test_a_band_over_all_groups_is_that_of_a_new_one(options, drawn):
    res = lcpi.fit("y ~ day + (1 | unit)", VISITS, length=12, **options)
    ax = res.plot(**drawn)
    day, fit = line(ax, "fit")
    np.testing.assert_allclose(fit, res.predict({"day": day, "unit": -1})["fit"])
    assert "a new unit" in ax.get_title("left")
    assert len(points(ax, "missed")) == (~res.covers(VISITS.assign(unit=-1))).sum()


@pytest.mark.parametrize("formula", ["y ~ C(month)", "y ~ date + C(month)"])
def test_a_series_is_drawn_against_time_with_its_season(formula):
    res = lcpi.fit(formula, MONTHS.sample(frac=1, random_state=0), length=6, time="date")
    for ax in (res.plot(), res.plot("date")):
        dates, fit = line(ax, "fit")
        np.testing.assert_array_equal(dates, MONTHS["date"])
        np.testing.assert_allclose(fit, res.predict(MONTHS)["fit"])


def test_a_drift_shows_the_forecasts_that_were_validated():
    res = lcpi.fit("y ~ C(month) + ar(date)", MONTHS, length=4)
    ax, figures = res.plot(), res.evaluate().iloc[0]
    assert np.ptp(line(ax, "fit")[1]) > 15 and len(line(ax, "history")[0]) == 96
    assert len(points(ax)) == figures["n"]
    assert len(points(ax, "covered")) == pytest.approx(figures["n"] * figures["coverage"])


def test_a_panel_has_each_rows_set_at_its_time():
    res = lcpi.fit("y ~ day + (1 | unit)", VISITS, length=3, time="day")
    ax = res.plot()
    assert ax.get_xlabel() == "day"
    np.testing.assert_allclose(np.sort(bars(ax), axis=0), np.sort(res.predict()[["lower", "upper"]], axis=0))


@pytest.mark.slow
def test_facets_wrap_up_to_36_panels_and_no_label_overprints():
    data = VISITS.assign(half=lambda rows: "a rather long name, " + (rows.index // 4).astype(str))
    res = lcpi.fit("y ~ day", data, length=12)
    axes = res.plot(facet="half")
    axes[0].figure.draw_without_rendering()
    assert len(axes) == 36 and all(len(points(ax)) == 4 for ax in axes)
    assert not overprint([text for ax in axes for text in (ax._left_title, ax.xaxis.label, ax.yaxis.label)])
    with pytest.raises(lcpi.LcpiError, match="room for 1 to 36"):
        res.plot(facet="y")


def test_centiles_that_meet_have_labels_that_do_not():
    x = np.linspace(0, 5, 300)
    data = pd.DataFrame({"x": x, "y": np.exp(-x) * np.random.default_rng(0).lognormal(0, 0.3, 300)})
    ax = lcpi.fit("y ~ x", data, length=0.2, transform="log").plot(quantiles=[0.97, 0.03, 0.25, 0.5, 0.75])
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == ["3%", "25%", "50%", "75%", "97%"] and not overprint(
        ax.texts
    )


def test_random_effects_are_sorted_intervals_even_when_nested():
    res = lcpi.fit("y ~ day + (1 | site/unit)", VISITS.assign(site=VISITS["unit"] % 3), length=3)
    effects = res.ranef().query("group == 'site:unit'").sort_values("estimate")
    ax = res.plot_terms().axes[-1]
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), effects["estimate"])
    widths = [np.ptp(segment[:, 1]) for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(widths, 2 * 1.96 * effects["std_error"], rtol=1e-3)
    assert [label.get_text() for label in ax.get_xticklabels()] == effects["level"].astype(str).tolist()
    assert len(res.plot_terms("unit").axes) == 1


def test_a_loaded_model_draws_without_its_rows(tmp_path):
    for formula, options in [
        ("y ~ day + (1 | unit)", {}),
        ("y ~ day", {"time": "day"}),
        ("y ~ ar(day | unit)", {}),
    ]:
        lcpi.fit(formula, VISITS, length=14, **options).save(tmp_path / "model")
        assert np.isfinite(line(lcpi.load(tmp_path / "model").plot(), "fit")[1]).all()


def test_the_checks_have_no_overprinted_tick_and_no_legend_over_a_label():
    figure = lcpi.fit("y ~ day + (1 | unit)", VISITS, length=3.5).plot_diagnostics()
    figure.draw_without_rendering()
    for ax in figure.axes[2:]:
        assert not overprint(ax.get_xticklabels())
        assert ax.get_legend().get_window_extent().y1 <= ax.xaxis.label.get_window_extent().y0


def test_a_drift_in_periods():
    data = MONTHS.assign(date=MONTHS["date"].dt.to_period("M"))
    res = lcpi.fit("y ~ ar(date)", data, length=20)
    # The history is four times the horizon, which is a sixth of the 96 months.
    assert len(line(res.plot(), "history")[0]) == 62 and not len(res.predict(data[:0]))


def test_a_unit_is_forecast_from_its_own_last_values():
    data = VISITS.assign(size=10.0 * VISITS["unit"] + VISITS["day"] % 3)
    res = lcpi.fit("y ~ size + ar(day | unit)", data.assign(y=data["y"] + data["size"]), length=6)
    ax = res.plot(at={"unit": 17})
    assert (
        "size = 171" in ax.get_title("left") and abs(line(ax, "fit")[1][0] - line(ax, "history")[1][-1]) < 5
    )


def test_a_level_of_a_fixed_factor_has_its_own_series():
    res = lcpi.fit("y ~ C(unit)", VISITS, length=9, time="day")
    np.testing.assert_allclose(np.sort(points(res.plot(at={"unit": 3}))[:, 1]), np.sort(VISITS["y"][24:32]))


def test_a_drifting_season_has_no_new_level():
    res = lcpi.fit("y ~ C(month) + ar(date | month)", MONTHS[:84], length=8, horizon="12 months")
    assert "new level" not in res.plot_terms().get_suptitle() and "groups" not in res.summary().as_text()
    for ax in res.plot(facet="month", data=MONTHS[84:87]):
        assert len(line(ax, "history")[0]) == 7 and len(bars(ax)) == 1


def test_a_model_that_reads_the_index_is_drawn_as_it_predicts():
    class ByIndex:
        def predict(self, x):
            return x.index.to_numpy() + x["day"].to_numpy()

    data = VISITS.set_axis(VISITS.index[::-1]).assign(y=lambda rows: rows["y"] + rows.index)
    res = lcpi.fit("y ~ day + unit", data, length=15, learner=lcpi.Estimator(ByIndex(), prefit=True))
    np.testing.assert_allclose(bars(res.plot()), res.predict()[["lower", "upper"]].dropna())


def test_separate_trips_get_bars_and_a_seasonal_series_a_band():
    r = np.random.default_rng(0)
    trips = pd.DataFrame({"t": np.sort(r.uniform(0, 60, 200)), "km": r.uniform(1, 30, 200)})
    trips["y"] = 2 * trips["km"] + r.normal(size=200)
    assert len(bars(lcpi.fit("y ~ km", trips, length=4, time="t").plot())) == 200
    plt.close("all")
    assert not len(bars(lcpi.fit("y ~ C(month)", MONTHS, length=2, time="date").plot()))
