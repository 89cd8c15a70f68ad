from functools import cache

import pytest

from bayes_mrdd.designs.iv.reference.random_coefficients import ratio_of_means
from tests.support import allowing, known_answers, real_iv

pytestmark = allowing(r"Only \d+ sites", "The instruments? (is|are) weak")
KNOWN = known_answers("iv")
NAMES = ["a", "a_unweighted", "a_fixed", "b", "b_fixed", "c_fixed", "c_uncorrected"]
study_of = cache(real_iv)


@pytest.mark.parametrize("case", KNOWN)
def test_the_sample_and_that_no_known_answer_is_left_out(case):
    assert (study_of(case).n, study_of(case).n_sites) == (KNOWN[case]["n"], KNOWN[case]["n_sites"])
    assert set(KNOWN[case]) == {"data", "arguments", "n", "n_sites", *NAMES}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("case", KNOWN)
def test_every_value(case, name):
    known, estimate = KNOWN[case][name], study_of(case).reference(name)
    summary = estimate.summary()
    found = {"n_sites": estimate.n_sites, "Q": estimate.heterogeneity.q}
    found |= {"boundary": estimate.boundary, "se": summary.loc["effect", "se"]}
    found |= dict(summary["estimate"]) | dict(summary["se"].add_suffix("_se"))
    if name == "b_fixed":
        found["se_cr1"] = study_of(case).reference(name, vcov="cr1").summary().loc["effect", "se"]
    for key, value in known.items():
        if name in ("a", "b", "c_uncorrected") and key not in ("n_sites", "Q", "boundary"):
            # On the boundary lme4 may have stopped short.
            se = known.get(f"{key.partition('_')[0]}_se", known["se"])
            share = 0.05 if known.get("boundary") else 1e-3
            assert found[key] == pytest.approx(value, abs=share * se), key
        else:
            assert found[key] == pytest.approx(value, rel=1e-8), key


def test_the_chicago_figures_follow_from_their_inputs():
    """Raudenbush, Reardon and Nomi (2012) print 0.490 (0.099) and 0.265 from unrounded inputs."""
    effect, se, sd = ratio_of_means(0.354, 0.072, 0.159**0.5, 0.724, 0.04217**0.5)
    assert (effect, se, sd**2) == pytest.approx((0.489, 0.099, 0.263), abs=5e-4)
