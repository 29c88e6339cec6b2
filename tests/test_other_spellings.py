"""Arguments from R and statsmodels are refused with the name of ours."""

import inspect

import numpy as np
import pytest

import lcpi


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("level", "coverage=0.9"),
        ("weights", "var_weights=.*sampling_weights=.*repeat its rows"),
        ("offset", r"offset\(log"),
        ("na.action", "missing="),
        ("lenght", "Did you mean length="),
    ],
)
def test_fit(d, name, advice):
    with pytest.raises(TypeError, match=f"fit.. has no argument {name}=. .*{advice}"):
        lcpi.fit("y ~ x", d, **{name: 1})


def test_the_methods(d):
    res = lcpi.fit("y ~ x", d, length=2)
    for call, advice in [
        (
            lambda: res.predict(newdata=d, interval="prediction"),
            "newdata= or interval=.*data=.*predict_quantiles",
        ),
        (lambda: res.predict(d, level=0.9), r"calibrate\(coverage="),
        (lambda: res.evaluate(newdata=d), "data="),
        (lambda: res.calibrate(level=0.9), "Give coverage="),
        (lambda: res.conf_int(level=0.9), "alpha=, which is 1 minus"),
        (lambda: res.predict_quantiles(probs=[0.5]), "Give q="),
        (lambda: res.glance(newdata=d), "It takes none"),
    ]:
        with pytest.raises(TypeError, match=advice):
            call()


def test_help_still_shows_the_real_arguments():
    assert "coverage" in inspect.signature(lcpi.fit).parameters
    assert list(inspect.signature(lcpi.Results.predict).parameters)[:3] == ["self", "data", "probability"]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("Surv(x, !lost) ~ y", "Surv(x, kept) ~ y"),
        ("Surv(x, !gone) ~ y", "Surv(x, kept) ~ y"),
        ("Surv(x) ~ y", "Surv(x, always) ~ y"),
        ("cbind(gone, 1 - gone) ~ x", "cbind(gone, always - gone) ~ x"),
        ("y ~ pmax(x, other, 2.5)", "y ~ pmax(pmax(x, other), 2.5)"),
        ("y ~ I(!x > 2)", "y ~ I(x <= 2)"),
        ("y ~ I((x > 2) & !lost)", "y ~ I((x > 2) & kept)"),
    ],
)
def test_valid_r_gives_the_same_fit(theirs, ours, d):
    lost = np.arange(len(d)) % 4 == 0
    data = d.assign(lost=lost, kept=~lost, gone=1 * lost, always=1, other=6 - d["x"])
    one, other = (lcpi.fit(formula, data, length=1) for formula in (theirs, ours))
    np.testing.assert_allclose(one.predict(data)["upper"], other.predict(data)["upper"])
    assert one.evaluate(data)["coverage"].item() == pytest.approx(other.evaluate(data)["coverage"].item())


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("lenght", "mean length="),
        ("weights_", "It takes"),
        ("relative", '"20%"'),
        ("round", "Window"),
        ("trim", "It takes"),
        ("cov", "mean coverage="),
    ],
)
def test_a_hint_is_given_only_when_it_is_a_good_one(name, hint, d):
    with pytest.raises(TypeError, match=hint):
        lcpi.fit("y ~ x", d, length=1, **{name: 1})
