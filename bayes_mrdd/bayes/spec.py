"""Which Bayesian model a user asked for."""

from dataclasses import dataclass

from bayes_mrdd.bayes.priors import Priors
from bayes_mrdd.storage.registry import stored

FAMILIES = {
    "gaussian": "",
    "bernoulli": "a logit model with random intercepts; effects are differences in probability",
    "student_t": "Student-t errors, with random intercepts",
}


@stored("spec")
@dataclass(frozen=True)
class Spec:
    name: str
    family: str
    priors: Priors
