import numpy as np
import pytest

import bayes_mrdd as mrdd
from tests.support import known_answers, simulated_latent, study_file

QUIET = {"seed": 1, "progress": False}


@pytest.mark.parametrize("case", ["lsat6", "lsat7"])
def test_lsat(case):
    """Bock and Lieberman (1970)."""
    known = known_answers("irt")[case]
    names = [f"item{k}" for k in range(1, 6)]
    found = mrdd.measurement_model(study_file(known["data"]), items=names, **QUIET)
    estimate, se = np.array([known["a"] + known["d"], known["a_se"] + known["d_se"]])
    assert (abs(found.items()["estimate"] - estimate) < 0.2 * se).all()
    np.testing.assert_allclose(found.items()["se"], se, rtol=0.1)
    assert -found.deviance / 2 == pytest.approx(known["loglik"], abs=0.02)

    # The score tables are for the known items exactly.
    found._fit.parameters.discrimination[:], found._fit.parameters.easiness[:] = (
        known["a"],
        known["d"],
    )
    scores = found.scores()
    for column in ("ability_mean", "ability_sd"):
        np.testing.assert_allclose(scores[column], known[f"{column}_by_score"], atol=1e-3)
    np.testing.assert_allclose(scores["expected"], known["expected_count_by_score"], rtol=1e-3)


def test_measurement_with_sites_and_skipped_items_recovers_the_truth():
    frame, truth, _ = simulated_latent(items=8, site_size=15, site_ability_sd=0.8)
    answers = frame[truth.items]
    frame[truth.items] = answers.mask(np.random.default_rng(1).uniform(size=answers.shape) < 0.1)
    options = {"items": truth.items, "missing_items": "skip", **QUIET}
    found = mrdd.measurement_model(frame, site="site", **options)
    p = truth.parameters
    for table, true in (
        (found.items(), np.r_[p.discrimination, p.easiness]),
        (found.parameters(), 0.8),
    ):
        assert (abs(table["estimate"] - true) < 3.5 * table["se"]).all()
    assert found.deviance < mrdd.measurement_model(frame, **options).deviance - 100


def test_a_run_that_is_cut_short_warns_and_the_seed_repeats_it():
    frame, truth, _ = simulated_latent(items=4, sites=10)
    with pytest.warns(mrdd.MrddWarning, match="not converged|singular"):
        runs = [
            mrdd.measurement_model(frame, items=truth.items, max_cycles=2, **QUIET) for _ in "ab"
        ]
    assert not runs[0].convergence.converged
    assert runs[0].items().equals(runs[1].items())
