"""The correlation of two outcomes' effects across sites."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mrdd as mrdd
from bayes_mrdd.multilevel import bivariate

TRIAL = {"assigned": "assigned", "site": "site", "reference": "FE", "seed": 1, "progress": False}


def two_outcomes(correlation, sites=150, arms=2):
    """Errors and classrooms correlate at 0.8. The second outcome has other units, and gaps."""
    rng, room = np.random.default_rng(1), np.arange(sites * 6 * 12) // 12

    def pairs(n, r):
        return rng.multivariate_normal([0, 0], [[1, r], [r, 1]], n)

    effects, frame = (
        0.5 * pairs(sites, correlation),
        pd.DataFrame({"site": room // 6, "room": room % 6}),
    )
    y = pairs(len(room), 0.8) + 0.3 * pairs(sites * 6, 0.8)[room]
    y += effects[room // 6] * (room % arms == 1)[:, None]
    frame = frame.assign(assigned=room % arms, a=y[:, 0], b=100 * y[:, 1])
    return frame.assign(b=frame["b"].mask(rng.random(len(room)) < 0.1))


def test_the_kernel_is_normal_estimates_and_wishart_residuals():
    rng = np.random.default_rng(1)
    data = rng.normal(size=(6, 2)), rng.random((6, 2)) + 0.2, np.array([0.6, 9])

    def plain(x):
        t, e = (
            np.outer(x[k : k + 2], x[k : k + 2]) * [[1, x[k + 2]], [x[k + 2], 1]] for k in (2, 5)
        )
        each = (
            stats.multivariate_normal.logpdf(y, x[:2], t + np.outer(s, s) * e)
            for y, s in zip(*data[:2], strict=True)
        )
        return sum(each) + stats.wishart.logpdf([[1, 0.6], [0.6, 1]], 9, e / 9)

    at, other = np.array([0.1, -0.2, 0.5, 0.9, 0.3, 1.1, 0.8, -0.4]), rng.uniform(0.2, 0.9, 8)
    value, gradient = bivariate.log_likelihood(at, *data)
    assert value - bivariate.log_likelihood(other, *data)[0] == pytest.approx(
        plain(at) - plain(other)
    )
    slopes = [(plain(at + h) - plain(at - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_shared_errors_and_classrooms_are_taken_out(correlation, tmp_path):
    table = mrdd.impacts(
        mrdd.Trial, two_outcomes(correlation), outcomes=["a", "b"], cluster="room", **TRIAL
    )
    found = table.site_correlation(0.999).loc["a", "b"]
    assert found["lower"] < correlation < found["upper"]
    assert found["se"] < 0.2
    assert found["error_correlation"] == pytest.approx(0.78, abs=0.05)
    naive = table["a"].sites()["raw"].corr(table["b"].sites()["raw"])
    assert naive - found["estimate"] > 0.2 * (1 - correlation / 0.6)
    table.save(tmp_path / "table.nc")
    pd.testing.assert_series_equal(
        mrdd.load(tmp_path / "table.nc").site_correlation(0.999).iloc[0], found
    )


def test_row_order_and_the_order_of_the_outcomes_do_not_matter():
    frame = two_outcomes(0.6, sites=20)
    first, second = (
        next(
            iter(
                mrdd.impacts(
                    mrdd.Trial, rows, outcomes=list(x), cluster="room", **TRIAL
                )._pairs.values()
            )
        )
        for rows, x in ((frame, "ab"), (frame.sample(frac=1, random_state=1), "ba"))
    )
    np.testing.assert_allclose(first.errors, second.errors[::-1, ::-1], rtol=1e-5)
    np.testing.assert_allclose(first.estimates, second.estimates[:, ::-1])


def test_arms_and_subgroups_each_have_a_row():
    frame = two_outcomes(0.6, sites=40, arms=3).eval("north = site < 20")
    table = mrdd.impacts(mrdd.Trial, frame, outcomes=["a", "b"], control=0, by="north", **TRIAL)
    found = table.site_correlation()
    assert found.index.names == ["first", "second", "arm", "north"]
    assert list(found["n_sites"]) == [20] * 4


def test_what_has_no_correlation_says_why():
    frame = two_outcomes(0, sites=12).eval("c = 2 * a").eval("took = assigned")
    cases = {
        "needs two outcomes": (mrdd.Trial, {"outcomes": "a"}),
        "repeats the other": (mrdd.Trial, {"outcomes": ["a", "c"]}),
        "site=": (mrdd.Trial, {"site": None}),
        "With take-up": (mrdd.TrialIV, {"takeup": "took", "reference": "b_fixed"}),
    }
    for cause, (kind, changes) in cases.items():
        table = mrdd.impacts(kind, frame, **TRIAL | {"outcomes": ["a", "b"]} | changes)
        with pytest.raises(mrdd.DataError, match=cause):
            table.site_correlation()
    with pytest.warns(mrdd.MrddWarning, match="Left out 'a' and 'c'"):
        assert (
            len(mrdd.impacts(mrdd.Trial, frame, outcomes=list("abc"), **TRIAL).site_correlation())
            == 2
        )
