"""Every call that a message names runs on that study.

Awkward studies of every design are asked for every reference, option and family. Each error, note
and warning that results is searched for advice, and the advice is followed.
"""

import inspect
import re
from ast import literal_eval
from itertools import product

import numpy as np
import pytest

import bayes_mrdd as mrdd
from bayes_mrdd.designs.iv.base import REFERENCES
from bayes_mrdd.designs.trial.reference import ESTIMATORS
from bayes_mrdd.study.remedies import remedies_for
from bayes_mrdd.support.errors import listening
from tests.support import SIMULATED, noncompliant, simulated_latent, with_hours

ROWS = with_hours(noncompliant("rd", sites=12, site_size=40, compliance=0.6, compliance_sd=0.3))
ROWS = ROWS.assign(room=ROWS.index % 4, one=1, cost=np.exp(ROWS["outcome"]) * ROWS["takeup"])
ROWS["pair"] = ROWS.groupby(["site", "assigned"]).cumcount()
ROWS["arm"] = 2 * ROWS["site"] + ROWS["assigned"]
ROWS["lone"] = ROWS["site"].where(ROWS["assigned"] == 1, -1)
PEOPLE, _, LATENT = simulated_latent(sites=12, site_size=20, items=6)
TRIAL = {"outcome": "outcome", "assigned": "assigned", "site": "site"}
DESIGNS = {
    mrdd.SharpRD: SIMULATED,
    mrdd.FuzzyRD: SIMULATED | {"takeup": "takeup"},
    mrdd.Trial: TRIAL,
    mrdd.TrialIV: TRIAL | {"takeup": "takeup"},
}
CHANGES = [
    {},
    {"site": None},
    {"site": "one"},
    {"site": "one", "moderators": "size"},
    {"outcome": "cost"},
    {"outcome": "takeup", "site": None},
    {"cluster": "room"},
    {"cluster": "arm"},
    {"cluster": "site"},
    {"cluster": "one", "site": None},
    {"cluster": "lone", "site": None},
    {"cluster": "arm", "site": None, "block": "site"},
    {"cluster": "arm", "takeup": ["takeup", "hours"]},
    {"block": "pair"},
    {"block": "pair", "site": None},
    {"block": "room", "covariates": "age"},
    {"covariates": "size"},
    {"covariates": "size", "site": None, "block": "site"},
    {"takeup": ["takeup", "hours"]},
    {"bandwidth": None},
    {"bandwidth": "cv", "order": 2},
    {"separate_variances": "site"},
]
STUDIES = [
    (kind, ROWS, arguments | change)
    for (kind, arguments), change in product(DESIGNS.items(), CHANGES)
    if change.keys() <= inspect.signature(kind).parameters.keys()
] + [
    (mrdd.SiteEstimates, ROWS[:1], {"estimate": "outcome", "se": "age", "site": "site"}),
    (mrdd.SiteEstimates, ROWS[::40], {"estimate": "outcome", "se": "age", "site": "site"}),
    (mrdd.LatentRD, PEOPLE.assign(site=1), LATENT),
    (mrdd.LatentRD, PEOPLE.assign(site=1), LATENT | {"design": "hrd"}),
    (mrdd.LatentRD, PEOPLE, LATENT | {"design": "hrd", "site": None}),
    (mrdd.LatentRD, PEOPLE.assign(item1=PEOPLE["item1"][1:]), LATENT),
]
NAMES = {
    mrdd.SharpRD: ["auto", "firc1", "meta", "moments", "llr", "pooled"],
    mrdd.Trial: [*ESTIMATORS, "meta", "moments"],
    mrdd.SiteEstimates: ["meta"],
    mrdd.LatentRD: [],
} | dict.fromkeys([mrdd.FuzzyRD, mrdd.TrialIV], tuple(REFERENCES))
OPTIONS = [("DB-FP-person", {"singletons": x}) for x in ("hybrid", "missing")]
OPTIONS += [("meta", {"interval": "wald"}), ("meta", {"interval": "wald", "method": "reml"})]
MODELS = ["firc2", "firc", "rirc", "ricc", "independent", "correlated", "flexible", "2pl"]
FAMILIES = ["gaussian", "bernoulli", "student_t", "two_part"]

ADVICE = re.compile(r"\b(?:[Uu]se|Prefer|Add|[Pp]ass|[Ll]eave out) ([^.;:]*)")
CALL = re.compile(r"(\w+)=('[\w-]+'|True)|'([\w-]+)'|(\w+)=")


def said(call):
    """All that a call says, and its result if it has one."""
    with listening(alone=True) as heard:
        try:
            result = call()
        except mrdd.DataError as error:
            return [*heard, str(error)], None
    return [*heard, *getattr(result, "notes", ())], result


def calls_named(message, kind, data, arguments, study=None, name=None, options=None):
    """A function for each piece of advice, which is a change to the study or to the call."""
    takes = inspect.signature(kind).parameters
    for advice in ADVICE.finditer(message):
        leaves_out = advice[0].lower().startswith("leave")
        bare = [x for *_, x in CALL.findall(advice[1]) if x in takes]
        if leaves_out and bare:
            yield lambda bare=bare: kind(data, **arguments | dict.fromkeys(bare))
        for option, value, other, _ in CALL.findall(advice[1]):
            value = value and literal_eval(value)
            if option in takes:
                yield lambda x={option: value}: kind(data, **arguments | x).priors()
            elif option == "family":
                yield lambda x=value: study.priors(family=x)
            elif option:
                yield lambda x={option: value}: study.reference(name, **options | x)
            elif other in MODELS:
                yield lambda x=other: study.priors(x)
            elif other in ("mrd", "skip"):
                change = {"design" if other == "mrd" else "missing_items": other}
                yield lambda x=change: kind(data, **arguments | x)
            elif other and other not in data:
                yield lambda x=other: study.reference(x)


def messages_and_calls(kind, data, arguments):
    messages, study = said(lambda: kind(data, **arguments))
    asked = [(x, study, None, {}) for x in messages]
    for name, options in [*product(NAMES[kind], [{}]), *OPTIONS] if study else ():
        if options.keys() <= inspect.signature(kind.reference).parameters.keys():
            found = said(lambda: study.reference(name, **options))[0]  # noqa: B023
            asked += [(x, study, name, options) for x in found]
    for name, family in product([None, "meta", *MODELS], FAMILIES) if study else ():
        found, model = said(lambda: study._choose(name, family, None))  # noqa: B023
        # What a fit's doubts would advise, without the fit.
        advice = (
            [x.partition(" For the effect")[0] for x in remedies_for(study._assignment, model)]
            if model
            else []
        )
        asked += [(x, study, None, {}) for x in (*found, *advice)]
    for message, *context in {x[0]: x for x in asked}.values():
        for call in calls_named(message, kind, data, arguments, *context):
            yield message, call


@pytest.mark.parametrize("kind", [*NAMES], ids=lambda kind: kind.__name__)
def test_advice_can_be_followed(kind):
    followed, failures = 0, {}
    for case in (x for x in STUDIES if x[0] is kind):
        for message, call in messages_and_calls(*case):
            told, result = said(call)
            followed += 1
            if result is None:
                failures[message] = case[2], told[-1]
    assert not failures, "\n".join(f"{x}\n    {y}" for x, y in failures.items())
    assert followed
