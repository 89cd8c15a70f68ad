"""The time of a fit with flexible site effects, on simulated data.

Run `python -m benchmarks.flexible_speed`.
"""

import warnings
from typing import Any

import numpy as np

import bayes_mrdd as mrdd
from benchmarks import measure
from benchmarks.site_effects import simulate

MAIN = ("effect", "effect_sd")


def study_of(design: str, sites: int) -> Any:
    study = simulate(
        "rd" if design == "rd" else "trial", "exponential", np.random.default_rng(1), sites
    )[0]
    if design != "estimates":
        return study
    raw = study.reference("meta").sites().reset_index()
    return mrdd.SiteEstimates(raw, estimate="raw", se="raw_se", site="site")


def seconds(study: Any, site_effects: str, runs: int = 5) -> float:
    study.fit(site_effects=site_effects, seed=0, draws=10, progress=False)  # compiles
    return measure.median_seconds(
        lambda seed: study.fit(site_effects=site_effects, seed=seed, progress=False), range(runs)
    )


def rate(fit: Any) -> float:
    return measure.worst_ess(fit.idata, MAIN) / fit.idata.posterior.attrs["sampling_time"]


def main() -> None:
    warnings.simplefilter("ignore")
    measure.heading("Flexible site effects: 150 sites, with exponential effects")
    for design in ("trial", "rd", "estimates"):
        study = study_of(design, 150)
        normal, flexible = seconds(study, "normal"), seconds(study, "flexible")
        detail = f"{flexible:.2f} s against {normal:.2f} s"
        measure.report(f"{design}: time over the normal fit's", flexible / normal, detail, most=5)
        ours = rate(study.fit(site_effects="flexible", seed=1, progress=False))
        model = study.model(site_effects="flexible", explicit=True)
        # Its time leaves out the compiling.
        theirs = rate(study.fit(model=model, seed=1, target_accept=0.8, progress=False))
        detail = f"{ours:,.0f} against {theirs:,.1f} a second"
        measure.report(
            f"{design}: effective draws over the explicit model's", ours / theirs, detail, least=20
        )
        large = seconds(study_of(design, 1500), "flexible", 3)
        detail = f"{large:.1f} s"
        measure.report(f"{design}: time for ten times the sites", large / flexible, detail, most=15)


if __name__ == "__main__":
    main()
