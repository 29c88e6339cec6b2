"""Arguments from R and statsmodels are refused with the name of ours."""

import inspect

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
