"""Sums made in parts give what the rows give."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream

import bayes_mrdd as mrdd
from tests.support import SIMULATED, allowing, assert_same_posterior, noncompliant, with_hours

TRIAL = {"outcome": "outcome", "assigned": "assigned", "site": "site"}
PREDICTORS = {"covariates": ["age", "group"], "moderators": ["size", "region"]}
RD = SIMULATED | {"bandwidth": (0.9, 0.8), "donut": 0.01, "treatment": "assigned"}
SHARP = [(name, {}) for name in ("auto", "llr", "firc1", "firc2", "firc3", "meta")]
IV = [
    (name, {})
    for name in ("a", "b", "c", "c_uncorrected", "a_unweighted", "a_fixed", "b_fixed", "c_fixed")
]
CASES = {
    "sharp": (
        mrdd.SharpRD,
        RD | PREDICTORS | {"order": 2},
        [
            *SHARP,
            ("meta", {"method": "reml"}),
            ("firc2", {"method": "ml"}),
            ("llr", {"vcov": "cr1"}),
        ],
    ),
    "two variances": (mrdd.SharpRD, RD | {"separate_variances": True}, SHARP),
    "fuzzy": (mrdd.FuzzyRD, RD | PREDICTORS | {"takeup": "takeup", "covariates": "age"}, IV),
    "mediators": (mrdd.TrialIV, TRIAL | {"takeup": ["takeup", "hours"]}, [("c", {})]),
    "trial": (mrdd.Trial, TRIAL | {"size_moderator": True}, [("meta", {})]),
    "blocks": (mrdd.Trial, TRIAL | PREDICTORS | {"block": "block"}, [("ML-FIRC", {})]),
}


def make_rows():
    """With gaps, a one-armed site, and a category that only the last rows have."""
    frame = with_hours(noncompliant("rd", sites=24, compliance=0.55, compliance_sd=0.2))
    rng, n = np.random.default_rng(5), len(frame)
    frame["group"] = np.where(
        frame.index > n - 500, rng.choice([*"abc"], n), rng.choice([*"bc"], n)
    )
    frame["region"] = np.where(frame["site"] % 2, "north", "south")
    frame["block"] = rng.integers(3, size=n)
    frame.loc[rng.uniform(size=n) < 0.02, "outcome"] = np.nan
    return frame.query("site != 3 or assigned == 1").reset_index(drop=True)


ROWS = make_rows()
# Each cut falls inside a site.
PARTS = [ROWS[start : start + 430] for start in range(0, len(ROWS), 430)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    for i, part in enumerate([*PARTS, ROWS[:0]]):
        part.to_parquet(folder / f"{i}.parquet")
    return folder


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        yield cluster


def assert_same(found, expected):
    options = {"rtol": 1e-9, "atol": 1e-9, "check_dtype": False}
    pd.testing.assert_frame_equal(found, expected, **options)


def assert_same_study(found, expected, references):
    assert repr(found) == repr(expected)
    for name, prior in expected.priors().items():
        for key, value in prior.parameters.items():
            np.testing.assert_allclose(found.priors()[name].parameters[key], value, 1e-9)
    for name, options in references:
        ours, theirs = found.reference(name, **options), expected.reference(name, **options)
        assert_same(ours.summary(), theirs.summary())
        assert_same(ours.sites(), theirs.sites())
    if isinstance(expected, mrdd.Trial):
        ours, theirs = found.estimators(), expected.estimators()
        possible = ~ours["note"].str.contains("needs the rows")
        assert possible.sum() == (12 if expected._assignment.design.covariates else 15)
        assert_same(ours[possible], theirs[possible])


@allowing("The instruments? (is|are) weak", "The sums of")
@pytest.mark.parametrize("case", CASES)
def test_a_cluster_and_merged_summaries_agree_with_the_frame(case, folder, cluster, tmp_path):
    kind, arguments, references = CASES[case]
    expected = kind(ROWS, **arguments)
    with Client(cluster) as client, get_task_stream(client) as stream:
        assert_same_study(kind(folder, **arguments), expected, references)
    assert len({task["worker"] for task in stream.data}) == 2
    for i, part in enumerate(PARTS[:2]):
        mrdd.summarise(kind, part, **arguments).save(tmp_path / f"{i}.nc")
    parts = [mrdd.summarise(kind, part, **arguments) for part in PARTS[:1:-1]]
    merged = mrdd.combine([*parts, *map(mrdd.load, tmp_path.iterdir())], shared_sites=True)
    assert_same_study(kind(merged, **arguments), expected, references)


def test_shuffled_rows_far_from_zero_lose_no_precision():
    shuffled = ROWS.sample(frac=1, random_state=1)
    far = shuffled.assign(outcome=shuffled["outcome"] + 1e9, age=shuffled["age"] - 1e9)
    arguments = SIMULATED | {"covariates": "age"}
    found = mrdd.SharpRD(dd.from_pandas(far, 20, sort=False), **arguments).reference("meta")
    expected = mrdd.SharpRD(ROWS, **arguments).reference("meta")
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), atol=1e-6, rtol=0)


def test_a_fit_from_sums_is_the_fit_from_rows_and_says_what_needs_them(tmp_path):
    mrdd.summarise(mrdd.SharpRD, ROWS, **SIMULATED).save(tmp_path / "sums.nc")
    study = mrdd.SharpRD(tmp_path / "sums.nc", **SIMULATED)
    fit = study.fit(seed=1, progress=False)
    expected = mrdd.SharpRD(ROWS, **SIMULATED).fit(seed=2, progress=False)
    for name in ("effect", "effect_sd", "site_effect"):
        assert_same_posterior(fit.idata["posterior"][name], expected.idata["posterior"][name])
    assert len(fit.influence()) == 24
    assert fit.checks()["predictive"].verdict == study.checks()["design"].verdict == "skipped"
    for call in (
        fit.plot.rd,
        fit.posterior_predictive,
        lambda: fit.save(tmp_path / "fit.nc", rows=True),
        lambda: study.fit(family="student_t"),
        lambda: study.reference("llr", kernel="triangular"),
        lambda: mrdd.SharpRD(dd.from_pandas(ROWS), **SIMULATED | {"bandwidth": "cv"}),
        lambda: mrdd.by_subgroup(mrdd.SharpRD, dd.from_pandas(ROWS), by="group", **SIMULATED),
    ):
        with pytest.raises(mrdd.DataError, match="needs .*rows"):
            call()
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    assert_same(
        mrdd.load(tmp_path / "fit.nc", data=tmp_path / "sums.nc").influence(), fit.influence()
    )


def summed(rows, **changes):
    return mrdd.summarise(mrdd.Trial, rows, **TRIAL | changes)


def test_districts_whose_labels_clash_are_never_merged_by_accident():
    north, south = (
        summed(ROWS.query("site < 12")),
        summed(ROWS.eval("site = site - 12").query("site >= 0")),
    )
    with pytest.raises(mrdd.DataError, match="site 0, 1.*shared_sites=True"):
        mrdd.combine([north, south])
    pooled = mrdd.Trial(mrdd.combine({"north": north, "south": south}), **TRIAL).reference()
    assert_same(pooled.summary(), mrdd.Trial(ROWS, **TRIAL).reference().summary())
    assert {"north/0", "south/0"} <= set(pooled.sites().index)
    with pytest.raises(mrdd.DataError, match="given twice"):
        mrdd.combine({"north": north, "again": north})
    with pytest.raises(mrdd.DataError, match=r"made with covariates=\(\), not \('age',\)"):
        mrdd.Trial(north, **TRIAL, covariates="age")
    with pytest.raises(mrdd.DataError, match="missing= needs the rows"):
        mrdd.Trial(north, **TRIAL, missing=[-99])
    with pytest.raises(mrdd.DataError, match="made for Trial, not TrialIV"):
        mrdd.TrialIV(north, **TRIAL, takeup="takeup")


def test_sums_that_give_a_person_away_warn(tmp_path):
    rows = ROWS.dropna().query("site != 5 or index % 50 == 0")
    rows = rows.assign(rare=rows.index == rows.query("site == 7").index[0])
    assert list(summed(ROWS).revealing) == []
    with pytest.warns(mrdd.MrddWarning, match=r"2 sites can reveal individuals \(5, 7\)"):
        summed(rows, covariates="rare").save(tmp_path / "sums.nc")


def test_faults_in_partitions_name_their_cause(folder, tmp_path):
    def study(frame, **changes):
        return mrdd.SharpRD(dd.from_pandas(frame, 4), **SIMULATED | changes)

    late = ROWS.index == 4000
    with pytest.raises(
        mrdd.DataError, match="partition 4: Column 'outcome' has infinite.*row 4000"
    ):
        study(ROWS.assign(outcome=ROWS["outcome"].mask(late, np.inf)))
    with pytest.warns(mrdd.MrddWarning, match="-99 in 2 rows"):
        study(ROWS.assign(outcome=ROWS["outcome"].mask(ROWS.index % 4000 == 0, -99)))
    with pytest.raises(mrdd.DataError, match="numbers in some parts.*'n/k'"):
        study(ROWS[:4000].assign(age=np.repeat(["1", "n/k"], 2000)), covariates="age")
    with pytest.raises(mrdd.DataError, match="scores run from -0.99"):
        study(ROWS, cutoff=5)
    with pytest.raises(mrdd.DataError, match="Did you mean 'outcome'"):
        mrdd.SharpRD(folder, **SIMULATED | {"outcome": "outcom"})
    with pytest.raises(mrdd.DataError, match="Cannot read"):
        mrdd.SharpRD(tmp_path, **SIMULATED)
    ROWS.to_parquet(tmp_path / "0.parquet")
    (tmp_path / "1.parquet").write_bytes(b"PAR1")
    with pytest.raises(mrdd.DataError, match="not a whole Parquet file"):
        mrdd.SharpRD(tmp_path, **SIMULATED)
