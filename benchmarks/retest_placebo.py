"""Why does LatentRD find effects at invented cutoffs in a pretest and its retest?

Run `python -m benchmarks.retest_placebo ctest1.csv`, on data.ctest1 from the R package TAM. Nobody
was treated, so every true effect is zero. Items come in four texts, A to D, of five gaps each.
"""

import math
import sys
import warnings

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd

TEXTS, GAPS = "ABCD", (1, 2, 3, 4, 5)


def names(time: int, texts: str = TEXTS, gaps: tuple[int, ...] = GAPS) -> list[str]:
    return [f"{text}0{gap}T{time}" for text in texts for gap in gaps]


def with_outcome(data: pd.DataFrame, items: list[str]) -> pd.DataFrame:
    total = data[items].sum(axis=1)
    return data.assign(y=(total - total.mean()) / total.std())


def shown(result: mrdd.Fit | mrdd.Estimate) -> str:
    return "{:.2f} ({:.2f})".format(*result.summary().loc["effect"])


def latent(data: pd.DataFrame, items: list[str], cutoff: float, **options: bool) -> str:
    design = {"site": "idclass", "cutoff": cutoff, "treated": "<=", "design": "mrd", **options}
    study = mrdd.LatentRD(data, outcome="y", items=items, **design)
    return shown(study.fit(seed=1, chains=2, draws=400, tune=300, progress=False))


def shared_content(data: pd.DataFrame) -> None:
    """Correlations of pretest and retest items, once a cubic in all other items is removed."""
    found: dict[str, list[float]] = {"same item": [], "same text": [], "other text": []}
    total = data[names(1) + names(2)].sum(axis=1)
    for before in names(1):
        for after in names(2):
            pair = data[[before, after]].to_numpy(float)
            rest = np.vander(total - pair.sum(axis=1), 4)
            left = pair - rest @ np.linalg.lstsq(rest, pair)[0]
            kind = "same text" if before[0] == after[0] else "other text"
            found["same item" if before[:3] == after[:3] else kind].append(
                np.corrcoef(left.T)[0, 1]
            )
    print({kind: round(float(np.mean(values)), 3) for kind, values in found.items()})


def whole_test(data: pd.DataFrame) -> None:
    data = with_outcome(data, names(2))
    for cutoff in (8, 10, 12):
        design = {"running": "score_t1", "site": "idclass", "cutoff": cutoff, "treated": "<="}
        lines = mrdd.SharpRD(data, outcome="y", bandwidth=math.inf, **design).reference("llr")
        relaxed = latent(data, names(1), cutoff, score_effect=True)
        print(
            f"Cutoff {cutoff}: latent {latent(data, names(1), cutoff)}, with score_effect", end=" "
        )
        print(f"{relaxed}, lines through all scores {shown(lines)}", flush=True)


def half_tests(data: pd.DataFrame) -> None:
    """Half of the pretest assigns, at its median. The outcome is one half of the retest."""
    halves = [({"texts": a}, {"texts": b}) for a, b in (("AB", "CD"), ("AC", "BD"), ("AD", "BC"))]
    halves.append(({"gaps": (1, 3, 5)}, {"gaps": (2, 4)}))
    for own, other in [*halves, *(pair[::-1] for pair in halves)]:
        items = names(1, **own)
        cutoff = data[items].sum(axis=1).median()
        same, apart = (
            latent(with_outcome(data, names(2, **x)), items, cutoff) for x in (own, other)
        )
        print(f"Assigned on {own}: same items {same}, the other half {apart}", flush=True)


def simulated_causes(data: pd.DataFrame) -> None:
    """Plant one suspect at a time in 15,000 simulated people who answer the fitted items."""
    fitted = mrdd.measurement_model(data, items=names(1), site="idclass", seed=1, progress=False)
    a, d = fitted.items()["estimate"].to_numpy().reshape(2, -1)
    rng = np.random.default_rng(1)
    site = np.repeat(np.arange(300), 50)
    ability = rng.normal(0, fitted.parameters().iloc[0, 0], 300)[site] + rng.normal(size=len(site))
    later = ability + rng.normal(0, 0.5, 300)[site] + rng.normal(0, 0.5, len(site))
    luck = rng.logistic(size=(2, len(site), len(a)))
    # These sizes are rough conversions of the real data's residual correlations.
    texts = np.repeat(rng.normal(0, 0.55, (len(site), len(TEXTS))), len(GAPS), axis=1)
    remembered = rng.uniform(size=luck[0].shape) < 0.16

    def tests(shared: np.ndarray | float) -> np.ndarray:
        return np.array([ability, later])[..., None] * a + d + shared > luck

    before, after = tests(0)
    suspects = {
        "none: an outcome linear in ability": (before, later + rng.normal(0, 0.6, len(site))),
        "the outcome is a sum score": (before, after.sum(axis=1)),
        "and texts have effects of their own": (tests(texts)[0], tests(texts)[1].sum(axis=1)),
        "or answers are remembered": (before, np.where(remembered, before, after).sum(axis=1)),
    }
    for suspect, (answers, y) in suspects.items():
        people = pd.DataFrame(answers, columns=names(1)).assign(idclass=site, y=y / y.std())
        print(suspect, [latent(people, names(1), cutoff) for cutoff in (8, 10, 12)], flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    for experiment in (shared_content, whole_test, half_tests, simulated_causes):
        experiment(pd.read_csv(sys.argv[1]))
