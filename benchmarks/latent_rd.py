"""The latent MRD on 100 simulated sites of 30 people and 20 items.

Run `python -m benchmarks.latent_rd`.
"""

import warnings
from typing import Any

import numpy as np
import nutpie

import bayes_mrdd as mrdd
from bayes_mrdd.sampling.graphs import compile_graph
from benchmarks import measure
from models.latent import latent_rd

LARGE_SCRIPT = """
from benchmarks.latent_rd import simulated_study
simulated_study("mrd", seed=1, site_size=300)[0].fit({!r}, seed=1, progress=False).summary()
"""


def simulated_study(design: str, seed: int, **sizes: Any) -> tuple[mrdd.LatentRD, Any]:
    data, truth = mrdd.simulate.latent_rd(design, seed=seed, **sizes)
    rule = {"cutoff": truth.cutoff, "treated": "<=", "design": design}
    return mrdd.LatentRD(data, outcome="outcome", items=truth.items, site="site", **rule), truth


def sampling_rate() -> None:
    fit = simulated_study("mrd", seed=1)[0].fit("2pl", seed=1, progress=False)
    structural = list(fit.parameters().index)
    ours = measure.worst_ess(fit.idata, structural) / fit.idata.posterior.attrs["sampling_time"]
    r_hat = fit.checks()["r_hat"].numbers["r_hat"].max()
    measure.report("Largest R-hat", r_hat, f"{r_hat:.4f}", most=1.01)

    data, truth = mrdd.simulate.latent_rd("mrd", seed=1)
    columns = (data[name].to_numpy() for name in (truth.items, "outcome", "treated", "site"))
    model = nutpie.compile_pymc_model(latent_rd(*columns, design="mrd"), var_names=structural)
    seconds, trace = measure.timed(
        lambda: nutpie.sample(model, chains=4, draws=1000, tune=500, seed=1, progress_bar=False)
    )
    plain = measure.worst_ess(trace, structural) / seconds
    detail = f"{ours:,.0f} against {plain:.1f}"
    measure.report("Effective draws a second, over the plain model", ours / plain, detail, least=20)


def gradient_seconds(site_size: int) -> float:
    native = compile_graph(simulated_study("mrd", seed=1, site_size=site_size)[0].model("2pl"))
    return measure.median_seconds(native, np.random.default_rng(1).normal(size=(2000, native.size)))


def flexible() -> None:
    def seconds(name: str, size: int, seed: int) -> float:
        study = simulated_study("mrd", seed, site_size=size)[0]
        return measure.timed(lambda: study.fit(name, seed=1, progress=False))[0]

    cases = ("flexible", 30), ("2pl", 30), ("flexible", 300)
    # The first of each compiles.
    ours, joint, large = (min(seconds(*case, seed) for seed in (1, 2)) for case in cases)
    detail = f"{ours:.1f} s against {joint:.1f} s"
    measure.report("The flexible fit's time over the joint model's", ours / joint, detail, most=1)
    measure.report("Its time for ten times the people", large / ours, f"{large:.1f} s", most=10)
    peak = measure.peak_gigabytes(LARGE_SCRIPT.format("flexible"))
    measure.report("Its peak GB with 30,000 people", peak, "simulating them included", most=1)


def main() -> None:
    warnings.filterwarnings("ignore", "PyTensor could not link")
    measure.heading("Latent MRD: 100 simulated sites of 30, 20 items")
    flexible()
    small, large = gradient_seconds(30), gradient_seconds(300)
    detail = f"{1e3 * large:.2f} ms against {1e3 * small:.2f} ms"
    measure.report("Time a gradient for ten times the people", large / small, detail, most=12)
    sampling_rate()
    peak = measure.peak_gigabytes(LARGE_SCRIPT.format("2pl"))
    measure.report("Peak GB of a fit to 30,000 people", peak, "simulating them included", most=2)


if __name__ == "__main__":
    main()
