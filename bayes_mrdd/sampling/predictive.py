"""Predictive draws and pointwise log likelihoods, in the groups where ArviZ looks for them."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from bayes_mrdd.sampling.draws import Draw
from bayes_mrdd.sampling.observations import ObservationModel
from bayes_mrdd.support.errors import check_count
from bayes_mrdd.support.lazy import xr
from bayes_mrdd.support.progress import Progress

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

    simulated = collect(parameters, simulate, "Simulating", progress)
    return as_tree(model, model.unit, {group: parameters}, {f"{group}_predictive": simulated})


def collect(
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


def as_tree(
    model: ObservationModel,
    unit: str,
    given: Mapping[str, "xr.Dataset"],
    made: Mapping[str, Mapping[str, np.ndarray]],
) -> "xr.DataTree":
    sites = np.asarray(model.sites)

    def dataset(variables: Mapping[str, np.ndarray], dims: tuple[str, ...]) -> xr.Dataset:
        shape = next(iter(variables.values())).shape
        sizes = zip(dims, shape, strict=True)
        coords = {dim: sites if dim == "site" else np.arange(n) for dim, n in sizes}
        return xr.Dataset({_safe(name): (dims, x) for name, x in variables.items()}, coords)

    groups = {**given, **{name: dataset(x, ("chain", "draw", unit)) for name, x in made.items()}}
    if unit == model.unit:
        groups["observed_data"] = dataset(model.observed, (unit,))
    if unit == "row" and (rows := model.rows):
        design = {"row_site": sites[rows.sites.codes], "assigned": rows.treated}
        design |= {"score_less_cutoff": rows.x} if rows.trend.order else {}
        groups["constant_data"] = dataset(design, ("row",))
    return xr.DataTree.from_dict(groups)


def _safe(name: object) -> str:
    """A column's name as that of a variable, which may hold no slash and be no dimension's."""
    text = str(name).replace("/", "_")
    return f"{text}_" if text in _RESERVED else text
