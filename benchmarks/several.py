"""Several instruments and several analyses, each against the plain analysis that it extends."""

import time
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scale import cluster_of
from support import IVSURV, Finding, Registry, cohort_folder, medians, peak_memory, watch

import ivsurv
from ivsurv.estimators.synthetic.mechanism import Simulation
from ivsurv.estimators.synthetic.timelines import Stopping
from ivsurv.estimators.synthetic.variants import Variants

SUBJECTS = 150_000


def _options(design: Simulation) -> dict[str, Any]:
    return {**asdict(design.columns), "times": design.times, **design.options}


def _draw(design: Simulation, subjects: int, seed: int = 0) -> pd.DataFrame:
    return design.draw(subjects, np.random.default_rng(seed))


def _with_outcomes(path: str, count: int) -> dict[str, dict[str, str]]:
    """Write a registry with so many outcomes, and return an analysis of each."""
    cohort, random = Registry(10).cohort(SUBJECTS), np.random.default_rng(1)
    outcomes = {}
    for number in range(count):
        event = random.exponential(60, SUBJECTS) * np.exp(
            0.2 * cohort["treatment"] - 0.3 * cohort[f"x{number % 10}"]
        )
        leaves = random.uniform(6, 18, SUBJECTS)
        outcomes |= {
            f"time{number}": np.minimum(event, leaves).round(3),
            f"event{number}": 1 * (event <= leaves),
        }
    pd.concat([cohort.drop(columns=["time", "event"]), pd.DataFrame(outcomes)], axis=1).to_csv(
        path, index=False
    )
    return {
        f"outcome{number}": {"time": f"time{number}", "event": f"event{number}"} for number in range(count)
    }


def many_outcomes(rounds: int) -> Iterator[Finding]:
    options = Registry(10).options
    with TemporaryDirectory() as folder:
        analyses = _with_outcomes(path := f"{folder}/cohort.csv", 12)
        one = partial(ivsurv.estimate, path, **options | analyses["outcome0"])
        one()
        alone, twelve = medians(rounds, one, partial(ivsurv.estimate_many, path, analyses, **options))
        result = f"{twelve:.1f} s against {alone:.1f} s: {twelve / alone:.1f}x"
        yield Finding(
            "12 outcomes of 150,000 subjects against one", result, "at most 8x", twelve <= 8 * alone
        )

        usage = {}
        for count in (1, 12, 36):
            lines = [f"{name} = {value!r}" for name, value in (options | {"data": path}).items()]
            for number in range(count):
                own = analyses[f"outcome{number % 12}"] | {"seed": number // 12}
                lines += [f"[analyses.a{number}]", *(f"{name} = {value!r}" for name, value in own.items())]
            (file := Path(folder, "analysis.toml")).write_text("\n".join(lines))
            usage[count] = watch([IVSURV, "run", str(file), "--no-tracking", f"--out={folder}/{count}"])
    result = "; ".join(f"{count}: {each.seconds:.0f} s, {each.total:.2f} GB" for count, each in usage.items())
    yield Finding("`ivsurv run --no-tracking` with so many analyses", result)


def many_variants(rounds: int) -> Iterator[Finding]:
    design = Variants(count=100, strength=0.02)
    cohort, options = _draw(design, SUBJECTS), _options(design)
    weights = ivsurv.estimate(cohort, **options).instruments.set_index("SNP")["weight"]
    scored = cohort.assign(score=cohort[weights.index].fillna(0) @ weights)
    as_score = options | {"instrument": "score", "instrument_type": "number"}
    score, variants = medians(
        rounds, partial(ivsurv.estimate, scored, **as_score), partial(ivsurv.estimate, cohort, **options)
    )
    result = f"{variants:.1f} s against {score:.1f} s: {variants / score:.1f}x"
    yield Finding(
        "100 variants of 150,000 subjects against their score", result, "at most 2x", variants <= 2 * score
    )


def on_two_workers(rounds: int) -> Iterator[Finding]:
    for name, design, subjects in (
        ("A million subjects with 300 variants", Variants(count=300, strength=0.01), 1_000_000),
        ("2 million subjects who may stop treatment", Stopping(), 2_000_000),
    ):
        with cohort_folder(subjects, partial(_draw, design)) as folder, cluster_of(2, Registry(10)) as client:
            start = time.perf_counter()
            table = ivsurv.estimate(folder, **_options(design), scheduler=client).table
            spent, peak = time.perf_counter() - start, max(client.run(peak_memory).values())
        effect = table[table["quantity"] == "survival_difference"]
        truth = design.truth(effect["time"].to_numpy())["survival_difference", "all"]
        worst = ((effect["estimate"] - truth).abs() / effect["se"]).max()
        result = f"{spent:.0f} s, {peak:.2f} GB; at most {worst:.1f} standard errors from the truth"
        yield Finding(f"{name}, on 2 workers of 2 GB", result, "within 3", worst < 3)
