"""Users' priors are shown, and one that overrules the data is a doubt."""

import re

import preliz
import pytest

import bayes_mrdd as mrdd
from tests.support import iv_study, noncompliant, study_file, trial_study

QUIET = {"seed": 1, "progress": False}
FRAME = mrdd.simulate.trial(effect=0.5, effect_sd=0.4, seed=1)


def words(result):
    return " ".join(repr(result).split())


@pytest.mark.filterwarnings("ignore:The model finds")
def test_a_prior_in_the_wrong_units_on_star(tmp_path):
    design = {"outcome": "math_k", "assigned": "small_k", "site": "school"}
    study = mrdd.Trial(study_file("iv_star.csv"), **design)
    with pytest.warns(
        mrdd.MrddWarning, match=r"overrule the data: effect is 0\.0.* 8\.\d.* default"
    ):
        fit = study.fit(priors={"effect": preliz.Normal(0, 0.1)}, **QUIET)
    assert words(fit).startswith("Reasons for doubt - Your priors overrule")
    assert "Your priors: effect ~ Normal(mu=0, sigma=0.1)" in words(fit)
    assert fit.prior_sensitivity().verdict == "warn"
    fit.save(tmp_path / "fit.nc")
    assert repr(mrdd.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize(
    ("study", "name", "prior"),
    [
        (trial_study(FRAME), "effect_sd", preliz.HalfNormal(0.005)),
        (iv_study(noncompliant()), "compliance", preliz.Normal(0.2, 0.001)),
        (
            mrdd.SiteEstimates(
                FRAME[::100].eval("site = index").assign(se=1),
                estimate="outcome",
                se="se",
                site="site",
            ),
            "effect",
            preliz.Normal(0.3, 0.01),
        ),
    ],
)
def test_any_prior_in_any_design_can_overrule(study, name, prior):
    with pytest.warns(mrdd.MrddWarning) as heard:
        study.fit(priors={name: prior}, **QUIET)
    assert any(re.match("Your priors (overrule|outweigh)", str(x.message)) for x in heard)


def test_a_mild_prior_is_shown_and_the_defaults_are_not():
    study = trial_study(FRAME)
    fit = study.fit(priors={"effect_sd": preliz.HalfNormal(0.5)}, **QUIET)
    assert "Your priors: effect_sd ~ HalfNormal(sigma=0.5)" in words(fit)
    assert fit.checks()["priors"].verdict == "pass"
    assert repr(study.fit(priors=study.priors(), **QUIET)) == repr(study.fit(**QUIET))
