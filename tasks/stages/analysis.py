"""One analysis, as stages. `estimate()` and the Prefect flow both call these, in this order."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from dask.delayed import Delayed

from ivsurv.estimators.inference.diagnostics import Conclusion, conclude
from ivsurv.estimators.inference.resampled import with_bootstrap
from ivsurv.estimators.inference.review import review
from ivsurv.estimators.inference.table import finished
from ivsurv.estimators.nuisance.models import Fit

from ..cohort.describe.description import Description
from ..cohort.prepare import prepare_cohort
from ..cohort.read.source import KEPT_PARTITIONS
from ..looks import earlier_looks
from ..options import Options
from ..result import Result, run_record
from ..runtime.graph import defer
from ..runtime.runner import Runner
from ..runtime.settling import given, nothing, settle
from ..store.checkpoints import Checkpoints, Store
from . import bootstrap
from .assembly import assemble
from .bootstrap import Batch, Bootstrap
from .checking import rescore, start_search
from .fitting import Fitting
from .partitions import shares_of
from .planning import plan_analysis, refuse
from .scoring import Round, Scoring

# Called with a stage's name, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Checked:
    """What is known of a cohort before any fit."""

    description: Description
    fingerprint: str
    warnings: list[str]


class Analysis:
    def __init__(
        self,
        data: Any,
        options: Options,
        runner: Runner,
        checkpoints: Checkpoints | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._data, self._options, self._runner, self._checkpoints = data, options, runner, checkpoints
        self._progress: Progress = progress or (lambda stage, done, total: None)
        self._store = Store()
        self._timings: dict[str, float] = {}
        self._work = Counter(fits=0, fits_resumed=0, batches=0, batches_resumed=0)
        self._replicates: dict[range, list[Delayed]] = {}
        self._batches: dict[range, Batch] = {}

    def run(self) -> Result:
        self.prepare()
        self.fit()
        self.score()
        self.reduce()
        for batch in self.bootstrap_batches():
            self.bootstrap(batch)
        return self.result()

    def prepare(self) -> Checked:
        """Validate and partition the cohort, draw the sample and plan the fits."""
        with self._timed("prepare"):
            self.follow(self._options.previous)
            prepared = prepare_cohort(self._data, self._options, self._runner)
            self._planned = plan_analysis(prepared, self._options, self._runner)
            self._cohort, self._caveats = replace(prepared, partitions=[]), list(self._planned.caveats)
        warnings = [*(each.text for each in self._caveats), *prepared.warnings]
        return Checked(prepared.description, prepared.fingerprint, warnings)

    def follow(self, previous: Any) -> None:
        """Take a `Result` or a folder as the last look."""
        self._looks = earlier_looks(previous, self._options)

    def fit(self) -> None:
        """Fit what has no checkpoint, and review the fits."""
        with self._timed("fit"):
            planned, runner = self._planned, self._runner
            self._fitting = fitting = Fitting(planned)
            if self._checkpoints:
                self._store = self._checkpoints.open(
                    f"{self._cohort.fingerprint}-{self._cohort.key_hash}", self._options
                )
            resumed = {
                key: Fit.from_arrays(arrays) for key in fitting.keys if (arrays := self._store.get(str(key)))
            }
            self._work.update(fits=len(fitting.keys), fits_resumed=len(resumed))
            fits = fitting.fits({key: defer(given, fit) for key, fit in resumed.items()})
            fits = dict(zip(fits, runner.start(list(fits.values())), strict=True))
            self._fits = [
                runner.start(fitting.by_fold(fits, repeat)) for repeat in range(planned.plan.settings.rounds)
            ]
            wanted, done = [key for key in fits if key not in resumed], count(len(resumed) + 1)
            sizes = {key: (fit.rows, fit.model.trees) for key, fit in resumed.items()}

            def keep(position: int, fit: Fit) -> None:
                self._store.put(str(wanted[position]), fit.to_arrays())
                sizes[wanted[position]] = fit.rows, fit.model.trees
                self._progress("fit", next(done), len(fits))

            self._progress("fit", len(resumed), len(fits))
            runner.collect([fits[key] for key in wanted], keep)
            # For each nuisance, the most subjects that any of its fits saw, and the most trees that any kept.
            self._sizes = {
                name: np.max([size for key, size in sizes.items() if key.nuisance == name], axis=0).tolist()
                for name in planned.plan.nuisances
            }

    def score(self) -> None:
        """Score every subject with the fits of the other folds. The sums stay on the cluster."""
        with self._timed("score"):
            planned, runner, settings = self._planned, self._runner, self._planned.plan.settings
            (reviewed,) = runner.start([defer(review, planned.sample, self._fits[0], planned.remote_plan)])
            # Each repeat cuts the partitions into pieces of its own.
            self._held = len(planned.records) * settings.rounds <= KEPT_PARTITIONS
            shares = shares_of(planned.records, planned.remote_plan, planned.spread, settings, self._held)
            shares = runner.start(shares) if self._held else shares
            self._scoring = Scoring(
                planned.plan,
                planned.remote_plan,
                planned.spread,
                shares,
                defer,
                partial(settle, runner=runner),
            )
            self._progress("score", 0, 1)
            lead = defer(getattr, reviewed, "lead")
            rounds = defer(list, [defer(Round, repeat, fits) for repeat, fits in enumerate(self._fits)])
            rounds = self._scoring.refined(settle(rounds, runner))
            searches = start_search(planned, rounds, runner)
            (self._scores,) = runner.start([self._scoring.scores(rounds, lead)])
            (self._review,) = runner.collect([reviewed])
            # What counts have found, a model would only find again.
            counted = sum(each.subjects or 0 for each in self._caveats if each.code == "overlap")
            found = [each for each in self._review.caveats if (each.subjects or 0) > 1.5 * counted]
            refuse(each.text for each in found if each.fatal)
            self._caveats += found
            runner.collect([defer(nothing, self._scores)])
            rescored = rescore(searches, rounds, self._scoring, runner)
            self._rescored = settle(rescored, runner) if rescored is not None else None
            self._progress("score", 1, 1)

    def reduce(self) -> None:
        with self._timed("reduce"):
            job = defer(conclude, self._scores, self._rescored, self._review, self._planned.remote_plan)
            self._conclusion: Conclusion = self._runner.collect([job])[0]

    def bootstrap_batches(self) -> list[range]:
        """Start the replicates that have no checkpoint, if each is one task, and name the batches."""
        batches = bootstrap.batches(self._options.bootstrap)
        for batch in batches:
            if arrays := self._store.get(_checkpoint_name(batch)):
                self._batches[batch] = Batch.from_arrays(arrays)
        self._work.update(batches=len(batches), batches_resumed=len(self._batches))
        if wanted := [batch for batch in batches if batch not in self._batches]:
            self._bootstrap = Bootstrap(self._scoring, self._fitting.materials(), self._fits, self._runner)
            # Started batch by batch: the scheduler runs earlier submissions first.
            for batch in wanted * self._held:
                self._replicates[batch] = self._runner.start(self._bootstrap.inside_tasks(batch))
        return batches

    def bootstrap(self, batch: range) -> None:
        with self._timed("bootstrap"):
            total = self._options.bootstrap
            if batch not in self._batches:
                done = count(batch.start + 1)
                jobs = self._replicates.get(batch) or self._bootstrap.across_partitions(batch)
                outcomes = self._runner.collect(
                    jobs, lambda *_: self._progress("bootstrap", next(done), total)
                )
                self._batches[batch] = Batch.of(outcomes)
                self._store.put(_checkpoint_name(batch), self._batches[batch].to_arrays())
            self._progress("bootstrap", batch.stop, total)

    def result(self) -> Result:
        options, conclusion = self._options, self._conclusion
        table, account = conclusion.tabulated.table, None
        if options.bootstrap:
            replicates, account = bootstrap.combine(
                [self._batches[batch] for batch in bootstrap.batches(options.bootstrap)]
            )
            table = with_bootstrap(conclusion.tabulated, replicates, options.confidence)
        diagnostics = {**conclusion.diagnostics, **self._planned.diagnostics, "bootstrap": account}
        for name, (rows, trees) in self._sizes.items():
            diagnostics["nuisances"][name] |= {
                "trees": trees,
                "training_rows": rows,
                "training_share": rows / self._cohort.subjects,
            }
        caveats = [*self._caveats, *conclusion.caveats, *bootstrap.caveats(options.estimators, account)]
        run = run_record(options, self._cohort.fingerprint, self._timings) | {"work": dict(self._work)}
        return assemble(
            finished(table), self._cohort.description, diagnostics, caveats, self._looks, options, run
        )

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._timings[stage] = self._timings.get(stage, 0.0) + time.perf_counter() - start


def _checkpoint_name(batch: range) -> str:
    return f"bootstrap-{batch.start}-{batch.stop}"
