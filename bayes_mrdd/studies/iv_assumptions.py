"""What each IV estimator rests on, after Raudenbush, Reardon and Nomi (2012)."""

LOTTERY = "Within each site, assignment is as good as random."
CUTOFF = (
    "Within each site, the fitted lines describe the outcome and take-up near the cutoff, and "
    "nothing but assignment changes there. The effect is then that of compliers at the cutoff."
)
_EVERY_SITE = "Assignment moves take-up in every site used."
_ON_AVERAGE = "Assignment moves take-up on average over the sites."
_INDEPENDENT = "Sites with more compliance have no larger or smaller effects."
_LINEAR = "A site's effect is related to its compliance by a line, if at all."
_ONE_EFFECT = "The effect is the same in every site; if not, this is a weighted mean of effects."
_NO_SELECTION = "For effect_sd: people do not select into take-up."
_SMALL_EFFECT = "For effect_sd: the effect is small beside the outcome's noise."
_NORMAL = "Compliance and effects vary normally between sites."

_OWN = {
    "a_unweighted": (_EVERY_SITE,),
    "a": (_EVERY_SITE, _INDEPENDENT),
    "a_fixed": (_EVERY_SITE, _ONE_EFFECT),
    "b": (_ON_AVERAGE, _INDEPENDENT),
    "b_fixed": (_ON_AVERAGE, _ONE_EFFECT),
    "c": (_INDEPENDENT,),
    "c_appendix": (_INDEPENDENT, _NO_SELECTION),
    "c_uncorrected": (_INDEPENDENT, _SMALL_EFFECT),
    "c_fixed": (_ONE_EFFECT,),
    "independent": (_INDEPENDENT, _NORMAL),
    "correlated": (_LINEAR, _NORMAL),
}


def assumptions(name: str, assignment: str, several: bool) -> tuple[str, ...]:
    common = (
        "One person's assignment or take-up does not affect another.",
        "Assignment affects the outcome only through take-up (exclusion).",
        assignment,
        "Within a site, assignment moves nobody's take-up the opposite way (monotonicity), or how "
        "far it moves a person is unrelated to their effect.",
    )
    mediators = (
        "No kind of take-up acts through another, and their effects add up.",
        "A site's compliance in one kind of take-up is unrelated to its effect of another.",
    )
    return common + _OWN[name] + (mediators if several else ())
