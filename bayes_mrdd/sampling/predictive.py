"""Predictive draws and pointwise log likelihoods, in the groups where ArviZ looks for them."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayes_mrdd.sampling.draws import Draw
from bayes_mrdd.sampling.observations import ObservationModel
from bayes_mrdd.support.errors import check_count
from bayes_mrdd.support.progress import Progress

if TYPE_CHECKING:
    import xarray as xr

_RESERVED = ("chain", "draw", "row", "site", "sample")


def thin(idata: "xr.DataTree", draws: int | None) -> "xr.Dataset":
    """About `draws` of the posterior, evenly spaced in each chain; all of them for None."""
    posterior = idata["posterior"].to_dataset()
    if draws is None:
        return posterior
    check_count("draws", draws, 1)
    length = posterior.sizes["draw"]
    kept = min(-(-draws // posterior.sizes["chain"]), length)
    return posterior.isel(draw=np.arange(kept) * length // kept).assign_coords(draw=range(kept))


def stacked(posterior: "xr.Dataset") -> dict[str, np.ndarray]:
    """Each variable with its chains end to end."""
    return {str(name): np.concatenate(x.values) for name, x in posterior.data_vars.items()}


def each_draw(posterior: "xr.Dataset", doing: str, progress: bool) -> Iterator[Draw]:
    draws, total = stacked(posterior), posterior.sizes["chain"] * posterior.sizes["draw"]
    say = Progress(progress, wait=True)
    for i in range(total):
        say(f"{doing}: draw {i + 1:,} of {total:,}.")
        yield {name: values[i] for name, values in draws.items()}


def in_batches(
    function: Callable[[Mapping[str, np.ndarray]], np.ndarray],
    posterior: "xr.Dataset",
    progress: bool,
) -> np.ndarray:
    """A function of many draws at once, applied to a chain at a time to show progress."""
    say, chains, results = Progress(progress, wait=True), posterior.sizes["chain"], []
    for chain in range(chains):
        say(f"Evaluating each site: chain {chain + 1} of {chains}.")
        results.append(function(stacked(posterior.isel(chain=[chain]))))
    return np.concatenate(results)


def predictive_tree(
    group: str,
    parameters: "xr.Dataset",
    model: ObservationModel,
    new_sites: bool,
    rng: np.random.Generator,
    progress: bool,
) -> "xr.DataTree":
    """`group` is "prior" or "posterior"."""

    def simulate(draw: Draw) -> Mapping[str, np.ndarray]:
        return model.simulate(model.new_sites(draw, rng) if new_sites else draw, rng)

    simulated = _collect(parameters, simulate, "Simulating", progress)
    return _tree(model, model.unit, {group: parameters}, {f"{group}_predictive": simulated})


def row_tree(
    posterior: "xr.Dataset", model: ObservationModel, rng: np.random.Generator, progress: bool
) -> "xr.DataTree":
    def evaluate(draw: Draw) -> Mapping[str, np.ndarray]:
        return {next(reversed(model.observed)): model.log_likelihood(draw, rng)}

    values = _collect(posterior, evaluate, "Evaluating each row", progress)
    return _tree(model, "row", {"posterior": posterior}, {"log_likelihood": values})


def site_tree(
    posterior: "xr.Dataset", model: ObservationModel, values: np.ndarray
) -> "xr.DataTree":
    """`values` is (draws, sites)."""
    shaped = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    named = {next(reversed(model.observed)): shaped}
    return _tree(model, "site", {"posterior": posterior}, {"log_likelihood": named})


def _collect(
    parameters: "xr.Dataset",
    function: Callable[[Draw], Mapping[str, np.ndarray]],
    doing: str,
    progress: bool,
) -> dict[str, np.ndarray]:
    shape, collected = (parameters.sizes["chain"], parameters.sizes["draw"]), {}
    for at, draw in zip(np.ndindex(shape), each_draw(parameters, doing, progress), strict=True):
        for name, values in function(draw).items():
            if name not in collected:
                collected[name] = np.empty(shape + values.shape, values.dtype)
            collected[name][at] = values
    return collected


def _tree(
    model: ObservationModel,
    unit: str,
    given: Mapping[str, "xr.Dataset"],
    made: Mapping[str, Mapping[str, np.ndarray]],
) -> "xr.DataTree":
    import xarray as xr

    sites = np.asarray(model.sites)

    def dataset(variables: Mapping[str, np.ndarray], dims: tuple[str, ...]) -> xr.Dataset:
        shape = next(iter(variables.values())).shape
        coords = {
            d: sites if d == "site" else np.arange(n) for d, n in zip(dims, shape, strict=True)
        }
        return xr.Dataset({_safe(name): (dims, x) for name, x in variables.items()}, coords)

    groups = {**given, **{name: dataset(x, ("chain", "draw", unit)) for name, x in made.items()}}
    if unit == model.unit:
        groups["observed_data"] = dataset(model.observed, (unit,))
    if unit == "row" and (layout := model.layout):
        design = {"row_site": sites[layout.site], "assigned": layout.treated}
        design |= {} if layout.score is None else {"score_less_cutoff": layout.score}
        groups["constant_data"] = dataset(design, ("row",))
    return xr.DataTree.from_dict(groups)


def _safe(name: object) -> str:
    """A column's name as that of a variable, which may hold no slash and be no dimension's."""
    text = str(name).replace("/", "_")
    return f"{text}_" if text in _RESERVED else text
