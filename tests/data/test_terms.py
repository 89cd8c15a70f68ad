import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_mrdd.data import terms as named
from bayes_mrdd.data.nested import reduce_nested
from bayes_mrdd.data.terms import EFFECT, OUTCOME, Terms
from tests.support import sharp, simulated


@given(slopes=st.integers(0, 3), bends=st.integers(0, 3), covariates=st.integers(0, 3))
def test_each_term_finds_its_own_labels_whatever_stands_beside_it(slopes, bends, covariates):
    terms = Terms.of(
        EFFECT,
        named.slope_term(tuple("abc"[:slopes]), 1),
        named.spline_term(bends, 1.0),
        named.covariate_term(tuple("xyz"[:covariates])),
        OUTCOME,
    )
    for term in terms:
        assert terms.labels[terms.at(term.name)] == term.labels
    assert ("covariate" in terms) == bool(covariates)
    assert len(terms.columns("controls")) == slopes + bends + covariates
    assert list(np.flatnonzero(terms.penalty.diagonal())) == terms.columns("bend")
    fewer = terms.without("bend").without_random("slope")
    assert tuple(np.take(terms.labels, terms.positions(fewer))) == fewer.labels


def test_the_regression_is_least_squares_with_a_dummy_for_each_site():
    rows = sharp(simulated(sites=6), covariates="age")._assignment.kept.rows
    x = np.hstack([rows.predictors, np.eye(6)[rows.sites.codes]])
    coefficients, (rss,), *_ = np.linalg.lstsq(x, rows.outcome)
    regression = rows.regression()
    assert regression.least_squares.coefficients == pytest.approx(coefficients[:-6])
    assert regression.residual_sd**2 == pytest.approx(rss / (len(x) - x.shape[1]))


def test_a_whole_weight_repeats_a_row_in_the_products_but_not_in_the_counts():
    rng = np.random.default_rng(0)
    columns, block, weights = rng.normal(size=(60, 3)), np.arange(60) % 4, rng.integers(1, 4, 60)
    weighted = reduce_nested(columns, None, None, block, np.arange(4), 1.0 * weights)
    again = np.repeat(np.arange(60), weights)
    repeated = reduce_nested(columns[again], None, None, block[again], np.arange(4), None)
    assert weighted.pooled().gram == pytest.approx(repeated.pooled().gram)
    assert weighted.weights == pytest.approx(repeated.counts)
    assert weighted.counts.sum() == 60
