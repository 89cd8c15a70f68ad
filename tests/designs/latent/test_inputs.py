import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_mrdd as mrdd
from bayes_mrdd.designs.latent import kernel
from bayes_mrdd.designs.latent.reference.local_rd import fit_local_rd
from tests.support import has_note, simulated_latent

FRAME, TRUTH, ARGUMENTS = simulated_latent(sites=40, site_size=20, items=10)


def study(frame=FRAME, **changes):
    return mrdd.LatentRD(frame, **ARGUMENTS | changes)


def assign(**columns):
    return FRAME.assign(**columns)


@pytest.mark.parametrize(
    ("frame", "arguments", "message"),
    [
        (assign(item3=FRAME["item3"] + 1), {}, "'item3' must hold 0/1"),
        (assign(item3=1), {}, "Everybody who answered got item 'item3' right"),
        (assign(item3=0), {}, "Nobody got item 'item3' right"),
        (assign(item3=FRAME["item3"][1:]), {}, "1 missing answer in 1 row .'item3'.*missing_items"),
        (FRAME, {"items": "item1"}, "items must list 3 to"),
        (FRAME, {"items": ["item1", "item2", "item1"]}, "given twice"),
        (FRAME, {"cutoff": 10}, "Every row has the score <= 10: the scores run from 0 to 10"),
        (FRAME, {"cutoff": 1, "design": "hrd"}, "No row has the site's mean score <= 1"),
        (FRAME, {"cutoff": 4, "treatment": "treated"}, "'treated' breaks the rule"),
        (FRAME, {"design": "hrd", "treatment": "treated"}, "'treated' breaks the rule"),
        (FRAME.query("site < 6"), {"design": "hrd"}, "HRD needs at least 4 in each arm"),
        (assign(c=4 + FRAME.index % 2), {"design": "hrd", "cutoff": "c"}, "'c' varies within"),
        (assign(c=5 + 45 * (FRAME["site"] == 0)), {"cutoff": "c"}, "everybody or nobody.*50"),
        (assign(outcome=FRAME["outcome"].where(FRAME["treated"])), {}, "0 control"),
        (assign(outcome=2.0), {}, "'outcome' is constant"),
        (FRAME, {"covariates": "score"}, "'score' follows exactly"),
        (assign(site=FRAME.index), {}, "not a site"),
        (FRAME, {"design": "cluster"}, "design must be"),
        (FRAME, {"missing_items": "drop"}, "missing_items must be"),
    ],
)
def test_bad_input_names_its_cause(frame, arguments, message):
    with pytest.raises(mrdd.DataError, match=message):
        study(frame, **arguments)


def test_a_backward_item_warns():
    with pytest.warns(mrdd.MrddWarning, match="'item4' runs backwards"):
        study(assign(item4=1 - FRAME["item4"]))


def test_people_without_an_outcome_count_in_their_sites_mean():
    holed = study(assign(outcome=FRAME["outcome"].where(FRAME["score"] > 3)), design="hrd")
    assert (holed.n, holed.n_treated) == (len(FRAME), study(design="hrd").n_treated)
    assert has_note(holed, f"items only: {(FRAME['score'] <= 3).sum()} rows")


@pytest.mark.parametrize(("choice", "code"), [("wrong", 0), ("skip", -1)])
def test_missing_answers_add_nothing_to_the_score(choice, code):
    rows = study(assign(item1=FRAME["item1"][100:]), missing_items=choice)._assignment.kept.rows
    assert set(rows.responses[:100, 0]) == {code}
    np.testing.assert_array_equal(rows.score[:100], (FRAME["score"] - FRAME["item1"])[:100])


def test_cutoffs_by_site_average_the_effects_at_each():
    rows = study(assign(c=np.where(FRAME["site"] < 10, 3, 6)), cutoff="c")._assignment.kept.rows
    expected = TRUTH.ate([3, 6]) @ [0.25, 0.75]
    assert rows.assignment.effect(TRUTH.parameters) == pytest.approx(expected)


def test_hrds_local_estimate_is_least_squares_on_site_means():
    local = fit_local_rd(study(design="hrd")._assignment.kept.rows)
    sites = FRAME.groupby("site")[["score", "outcome"]].mean() - [5, 0]
    near = sites[sites["score"].abs() <= local.bandwidth + 1e-9]
    ends = [np.polyfit(*side.T.to_numpy(), 1)[1] for _, side in near.groupby(near["score"] <= 0)]
    assert local.estimate == pytest.approx(ends[1] - ends[0])


def log_likelihood(frame, site_values):
    rows, p = study(frame)._assignment.kept.rows, TRUTH.parameters
    data = kernel.arrange(
        rows.responses, rows.outcome, rows.adjusters, rows.treated, rows.sites.codes
    )
    by_site = site_values.loc[rows.sites.labels].to_numpy().T.ravel()
    parameters = np.r_[p.discrimination, p.easiness, 0.5, 0.3, 0.6, by_site]
    return kernel.log_likelihood(parameters, *data.values())[0]


@given(st.integers(0, 1000), st.sampled_from([bool, float, "category", str]))
def test_row_order_labels_and_item_types_leave_the_likelihood_alone(seed, dtype):
    rng = np.random.default_rng(seed)
    values, labels = pd.DataFrame(rng.normal(0, 0.3, (40, 3))), rng.permutation(40).astype(str)
    changed = assign(site=labels[FRAME["site"]]).astype(dict.fromkeys(TRUTH.items, dtype))
    found = log_likelihood(changed.sample(frac=1, random_state=rng), values.set_axis(labels))
    assert found == pytest.approx(log_likelihood(FRAME, values), rel=1e-10)
