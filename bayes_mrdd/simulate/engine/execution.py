"""Run what is not yet kept, count what fails, and stop early if nothing can work."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_mrdd.simulate.engine.cluster import Cluster, WorkerDied
from bayes_mrdd.simulate.engine.identity import key
from bayes_mrdd.simulate.engine.journal import Journal, Record
from bayes_mrdd.support.errors import DataError, check_count, listening
from bayes_mrdd.support.progress import Progress
from bayes_mrdd.support.quiet import without_warnings
from bayes_mrdd.support.text import count

_TRIAL_RUNS = 10
# Compiling is not safe in two threads at once.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Replicate:
    """One data set. `keys` has the journal's key for each estimator that is to be applied."""

    scenario: str
    number: int
    seed: int
    keys: Mapping[str, str]


# Makes a replicate's data, and returns the function that applies an estimator to them by name.
Job = Callable[[Replicate], Callable[[str], Record]]


def replicate_seeds(replicates: int | Iterable[int], seed: int, *identity: Any) -> list[int]:
    """Each depends only on `seed`, on its own place and on `identity`."""
    check_count("seed", seed, 0)
    if not isinstance(replicates, Iterable) or isinstance(replicates, str):
        check_count("replicates", replicates, 2)
        entropy = [int(seed), int(key(*identity), 16)]
        # At most 15 digits, which a spreadsheet keeps exactly.
        states = np.random.SeedSequence(entropy).generate_state(replicates, np.uint64)
        return (states >> np.uint64(15)).tolist()
    seeds = list(replicates)
    for each in seeds:
        check_count("Each seed in replicates", each, 0)
    if len(set(seeds)) < max(len(seeds), 2):
        raise DataError("As a list of seeds, replicates needs at least two, all different.")
    return [int(each) for each in seeds]


def execute(
    job: Job, replicates: Sequence[Replicate], journal: Journal, cluster: Cluster, progress: bool
) -> None:
    """Leave a record in the journal for every key."""
    left = [
        replace(x, keys={name: k for name, k in x.keys.items() if not journal.is_finished(k)})
        for x in sorted(replicates, key=lambda x: x.number)
    ]
    left = [x for x in left if x.keys]
    kept = len(replicates) - len(left)
    before = f"; {kept:,} more are kept from before" if kept else ""
    Progress(progress)(f"{count(len(left), 'data set')} to run{before}.")
    if not left:
        return
    say, started, done, failed = Progress(progress, wait=True), time.monotonic(), 0, 0
    first = [x for x in replicates if x.number < _TRIAL_RUNS]
    on_trial = sum(x.number < _TRIAL_RUNS for x in left)

    def waiting() -> None:
        minutes = (time.monotonic() - started) / 60 * (len(left) / max(done, 1) - 1)
        ahead = f"; about {minutes:.0f} min to go" if done >= _TRIAL_RUNS else ""
        say(f"{done:,} of {len(left):,} data sets, {count(failed, 'failed fit')}{ahead}.")

    with closing(cluster.map(_Guarded(job), left, waiting)) as finished:  # type: ignore[type-var]
        for replicate, records in finished:
            if isinstance(records, WorkerDied):
                records = dict.fromkeys(replicate.keys.values(), _failure(records))
            journal.add(records)
            done, failed = done + 1, failed + sum("error" in x for x in records.values())
            if replicate.number < _TRIAL_RUNS and not (on_trial := on_trial - 1):
                _require_some_success(first, journal)


class _Guarded:
    """A job whose warnings and errors become part of its records."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def __call__(self, replicate: Replicate) -> dict[str, Record]:
        with _ONE_AT_A_TIME, without_warnings(), listening(alone=True) as about_data:
            try:
                apply = self._job(replicate)
            except Exception as error:
                return dict.fromkeys(replicate.keys.values(), _failure(error))
            records = {}
            for name, record_key in replicate.keys.items():
                try:
                    with listening(alone=True) as doubts:
                        record = apply(name)
                    records[record_key] = record | {"warnings": list(about_data | doubts)}
                except Exception as error:
                    records[record_key] = _failure(error)
            return records


def _failure(error: Exception) -> Record:
    return {"error": f"{type(error).__name__}: {error}"}


def _require_some_success(first: Sequence[Replicate], journal: Journal) -> None:
    """An estimator or a scenario that always fails is a mistake, and not a finding."""
    errors: dict[str, list[str | None]] = {}
    for replicate in first:
        for name, record_key in replicate.keys.items():
            for who in (f"in the scenario {replicate.scenario!r}", f"by {name!r}"):
                errors.setdefault(who, []).append(journal.records[record_key].get("error"))
    for who, found in errors.items():
        if all(found):
            raise DataError(f"The first {len(found):,} fits {who} all failed. {found[0]}")
