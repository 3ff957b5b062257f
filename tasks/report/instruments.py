"""What a result says of several instruments, in sentences and in tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from . import text
from .reading import Reading


def disagreement(reading: Reading) -> Iterator[str]:
    test = reading.at_headline_time("instrument_heterogeneity")
    if test is not None and reading.instruments_disagree:
        yield (
            f"The instruments disagree about the effect ({text.p_is(test['p_value'])}), so some may be "
            "invalid and this estimate may be biased."
        )


def agreement(reading: Reading) -> Iterator[str]:
    test, median = map(reading.at_headline_time, ("instrument_heterogeneity", "weighted_median"))
    if test is not None and text.is_known(test["p_value"]) and not reading.instruments_disagree:
        yield (
            f"The test that the {len(reading.instruments):,} instruments agree about the effect gives "
            f"{text.p_is(test['p_value'])}. It cannot find a bias that they all share."
        )
    if median is not None and text.is_known(median["estimate"]):
        yield (
            "The weighted median, which resists a minority of invalid instruments, gives a difference of "
            f"{reading.points(median['estimate'])} {reading.points_unit} ({reading.level} confidence "
            f"interval {text.span(reading.points(median['lower']), reading.points(median['upper']))})."
        )


def strength(reading: Reading) -> str:
    found = reading.diagnostics["instruments"]
    if not found or found["variance_explained"] is None or found["mean_f_statistic"] is None:
        return ""
    return (
        f"The score explains {100 * found['variance_explained']:.2g}% of the variance of the treatment"
        f"{' that the covariates leave' if reading.cohort['baseline'] else ''}, and the mean F statistic of "
        f"a single instrument is {text.ratio(found['mean_f_statistic'])}."
    )


def each_instrument(reading: Reading) -> pd.DataFrame | None:
    """Return the diagnostics of each, by its name."""
    found = reading.diagnostics["instruments"]
    return pd.DataFrame(found["each"]).set_index("name").astype(float) if found and found["each"] else None


def two_sample_table(reading: Reading) -> pd.DataFrame | None:
    """The columns up to `mr_keep` are those of harmonised data in the R package TwoSampleMR."""
    if (each := each_instrument(reading)) is None:
        return None
    options, columns = reading.options, dict[str, object]()
    event = reading.labels.event or options["event"] or options["event_date"]
    measure = reading.measure.replace(reading.event, event)
    for side, prefix, name in (
        ("exposure", "on_treatment", reading.labels.treatment or options["treatment"]),
        ("outcome", "on_outcome", f"{measure} {reading.moment}"),
    ):
        effect, se = each[prefix], each[f"{prefix}_se"]
        columns |= {
            side: name,
            f"id.{side}": name,
            f"beta.{side}": effect,
            f"se.{side}": se,
            f"pval.{side}": 2 * stats.norm.sf(np.abs(effect / se)),
            f"samplesize.{side}": each["subjects"].astype(int),
        }
    columns["mr_keep"] = each["on_outcome_se"] > 0
    own = {"without": "estimate_without", "without_se": "se_without"}
    table = pd.DataFrame(columns).join(each[["mean", "weight", *own]].rename(columns=own))
    return table.rename_axis("SNP").reset_index()
