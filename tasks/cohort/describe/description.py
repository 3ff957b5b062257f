"""The shape of a cohort's description: plain JSON types, and no row of the cohort."""

from typing import TypedDict

from ..read.ledger import Entry


class Uptake(TypedDict):
    """The subjects in one group of the instrument and one of the treatment. A number is 1 above its split."""

    instrument: int
    treatment: int
    subjects: int
    events: int


class Group(TypedDict):
    """A number has `mean`, `sd` and `missing`, and a level has `count` and `percent`. The rest are None.

    A number that is always 0 or 1 has all five, and its `percent` is of those in whom it is known.
    """

    mean: float | None
    sd: float | None
    missing: int | None
    count: int | None
    percent: float | None


class Balance(TypedDict):
    # Group 0 (control, or untreated), then group 1.
    groups: list[Group]
    # Group 1 less group 0, over the root of their mean variance; None where that is 0 or undefined.
    standardised_difference: float | None


class Characteristic(TypedDict):
    """One row of the baseline table: a numeric covariate, or one level of a category."""

    covariate: str
    level: str | None
    overall: Group
    by_instrument: Balance
    by_treatment: Balance


class Providers(TypedDict):
    """The providers that are the instrument, none of which is named. Uptake is the mean of the treatment."""

    count: int
    are_units: bool  # whether they are the independent units, and are not taken as fixed
    is_adjusted: bool  # whether their uptake is adjusted for the covariates of their subjects
    # A histogram of the subjects, by the uptake of their provider.
    uptake_edges: list[float]
    subjects_by_uptake: list[float]


class Description(TypedDict):
    """The shape of `PreparedCohort.description`."""

    rows_read: int
    # Rows by reason in words; only the reasons that apply.
    rows_excluded: dict[str, int]
    rows_analysed: int
    subjects: int
    events: int
    competing_events: int
    censored: int
    clusters: int | None
    strata: int | None
    # Control subjects whose missing treatment was counted as untreated.
    assumed_untreated: int
    # Each has "min" and "max". Follow-up also has "mean", and "last_event".
    follow_up: dict[str, float]
    instrument_range: dict[str, float]
    # A continuous instrument's mean, above which is group 1 in the tables; None for a binary one.
    instrument_split: float | None
    # The same for a dose. `dose` then describes it as if it were a covariate.
    treatment_split: float | None
    dose: Characteristic | None
    providers: Providers | None
    # In the order (0, 0), (0, 1), (1, 0), (1, 1).
    compliance: list[Uptake]
    # The number of levels of each category. `baseline` lists at most the first 1,000.
    levels: dict[str, int]
    baseline: list[Characteristic]
    # Whatever the reading inferred, merged, dropped or recoded.
    ledger: list[Entry]


def arm_names(description: Description) -> tuple[str, str]:
    """Return the names of the instrument's two groups in the tables."""
    if description["providers"]:
        return "Lower uptake", "Higher uptake"
    split = description["instrument_split"]
    return ("Control", "Encouraged") if split is None else _sides_of(split)


def treatment_names(description: Description) -> tuple[str, str]:
    """Return the names of the treatment's two groups in the tables."""
    split = description["treatment_split"]
    return ("Untreated", "Treated") if split is None else _sides_of(split)


def splits_in_words(description: Description) -> str:
    """Say how a number was divided in two for the tables, if one was."""
    sentences = []
    if description["providers"]:
        sentences.append(
            "Uptake is higher where the provider's other subjects get more treatment than those they are "
            "compared with."
        )
    elif description["instrument_split"] is not None:
        sentences.append("The instrument is split at its mean for these tables only.")
    if description["treatment_split"] is not None:
        sentences.append("The dose is split at its mean for these tables only.")
    return " ".join(sentences)


def _sides_of(split: float) -> tuple[str, str]:
    return f"Up to {split:.4g}", f"Above {split:.4g}"


def uptake_title(description: Description) -> str:
    """Only with two arms and a binary treatment is the table of uptake one of compliance."""
    is_binary = description["instrument_split"] is None and description["treatment_split"] is None
    return f"{'Compliance' if is_binary else 'Treatment by instrument'}: subjects (events)"
