"""The likelihood of the answers alone, with people's and sites' abilities summed out on grids."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mrdd.designs.latent.items import indicators, log_chances
from bayes_mrdd.designs.latent.parameters import Parameters
from bayes_mrdd.designs.latent.scores import even_grid

_REACH, _PART = 5.5, 4096


class Summed(NamedTuple):
    """`counts` is as in `scoring`. The others are posteriors on the grids, by person and site."""

    log_likelihood: float
    counts: np.ndarray
    people: np.ndarray
    sites: np.ndarray


class Quadrature:
    """Grids that suit parameters `near` these. `z` is that of a site's ability, in its SDs."""

    def __init__(self, responses: np.ndarray, site: np.ndarray, near: Parameters) -> None:
        sd, sizes, information = near.site_ability_sd, np.bincount(site), near.steepness**2 / 4
        reliability = information.sum() / (1 + information.sum())
        self.z = np.zeros(1)
        if len(sizes) > 1:
            step = (1 + (1.2 * sd + 0.05) ** 2 * sizes.max() * reliability) ** -0.5
            self.z = even_grid(min(1.2 * step, 0.75), _REACH)
        step = 1 / max(np.sqrt(1 + information.sum()), near.steepness.max())
        self.grid = even_grid(min(1.2 * step, 0.4), _REACH + 3.5 * sd)
        order, starts = np.argsort(site, kind="stable"), np.append(0, np.cumsum(sizes))
        # Whole sites, a few thousand people at a time.
        firsts = np.searchsorted(starts, range(0, len(site), _PART))
        breaks = np.unique(np.append(firsts, len(sizes)))
        self._parts = [
            (slice(a, b), order[starts[a] : starts[b]], starts[a:b] - starts[a])
            for a, b in pairwise(breaks)
        ]
        self._answers, self._sizes = indicators(responses)[order], sizes

    def at(self, p: Parameters) -> Summed:
        logs = np.nan_to_num(log_chances(p.discrimination, p.steps, self.grid), neginf=0)
        within_site = self.grid[:, None] - p.site_ability_sd * self.z
        given_site = special.softmax(-(within_site**2) / 2, 0)
        flat, prior = logs.reshape(-1, len(self.grid)), special.log_softmax(-(self.z**2) / 2)
        people = np.empty((len(self._answers), len(self.grid)))
        sites = np.empty((len(self._sizes), len(self.z)))
        total, counts, first = 0.0, np.zeros(flat.shape), 0
        for own_sites, own_people, starts in self._parts:
            answers, first = self._answers[first : first + len(own_people)], first + len(own_people)
            chance = answers @ flat
            top = chance.max(axis=1, keepdims=True)
            chance = np.exp(chance - top)
            by_site_ability = np.maximum(chance @ given_site, 1e-300)
            joint = np.add.reduceat(np.log(by_site_ability), starts) + prior
            total += top.sum() + special.logsumexp(joint, axis=1).sum()
            sites[own_sites] = special.softmax(joint, axis=1)
            weights = np.repeat(sites[own_sites], self._sizes[own_sites], axis=0) / by_site_ability
            chance *= weights @ given_site.T
            people[own_people] = chance
            counts += answers.T @ chance
        return Summed(total, counts.reshape(logs.shape), people, sites)
