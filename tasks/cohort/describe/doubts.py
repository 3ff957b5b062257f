"""Each doubt in words: the evidence, and then the remedy. `sentences` fills in the braces."""

from ..read.ledger import Kind

_UNEVEN = (
    "{column} is missing for {count} of {among} subjects who {detail}, a larger share than of the others."
)
_REMOVE_COPIES = (
    "If data were pasted in twice, the intervals would be too narrow. Remove the copies, or name the "
    "subject's column with `id` to find them."
)
DOUBT_SENTENCES: dict[Kind, tuple[str, str]] = {
    "reveals_outcome": (
        "{column} reveals much of {detail}.",
        "If it was recorded after follow-up began, as vital status, a cause of death or an age at exit is, "
        "adjusting for it would hide the effect. Remove it from `covariates` and `strata`.",
    ),
    "copies_treatment": (
        "{column} is nearly a copy of the treatment.",
        "Adjusting for it would leave the instrument almost nothing to move. Remove it from `covariates` and "
        "`strata`.",
    ),
    "copies_instrument": (
        "{column} is nearly a copy of the instrument.",
        "Adjusting for it would leave almost no overlap. Remove it from `covariates` and `strata`. If whole "
        "sites were assigned, name their column in `cluster`.",
    ),
    "written_once": (
        "The covariate {column} is missing in {count} of {among} rows, and seems to be written only once for "
        "each block of rows.",
        "If each value also stands for the blank rows below it, fill it down.",
    ),
    "merged_levels": (
        "In {column}, common values that are written differently are merged in {rows}{counted}.",
        "If they differ in meaning, as genotypes and diagnostic codes do, list {column} in `verbatim`.",
    ),
    "placeholder": (
        "In {rows}, {column} has a value far {detail} all the others.",
        "If it is a placeholder for a value that is unknown, correct it, or list it in `missing_values`.",
    ),
    "negative_codes": (
        "In {rows}, {column} is a negative whole number.",
        "If these are codes for a value that is unknown, list them in `missing_values`.",
    ),
    "partly_labelled": (
        "{column} is used as a number, but the file labels some of its values.",
        "If they mean missing, list them in `missing_values`. If all of a covariate's values are codes, list "
        "it in `categorical`.",
    ),
    "unknown_code": (
        "In {rows}, {column} has a value that may mean unknown{listed}, and that counts as {otherwise}.",
        "If it does, list it in `missing_values`. If it means yes, add it to `{detail}_value`.",
    ),
    "event_means_alive": (
        "The event column {column} has a name that says that 1 is no event.",
        "Name the value that means the event with `event_value`.",
    ),
    "own_mean_instrument": (
        "The instrument {column} equals the mean treatment of the subjects who share its value.",
        "It then holds each subject's own treatment, and so their confounding. Give the provider's column as "
        'the instrument, with `instrument_type = "category"`, which leaves each subject out of the mean.',
    ),
    "swapped_dates": (
        "In {column}, some dates follow `date_format`, and others, on the first 12 days of a month, are "
        "stored in another form.",
        "A spreadsheet has probably converted those and swapped their day and month, which `date_format` "
        "does not undo. Export the dates again from their source, as text.",
    ),
    "mixed_zones": (
        "{column} has dates with a time zone, and `{detail}` has times of day without one.",
        "They can be compared only as the clocks show them. Give all the dates a zone, or none.",
    ),
    "events_after_censoring": (
        "In {rows}, the date in {column} comes within {detail} days after that of censoring, which is far "
        "more than the rate of events explains.",
        "Those events would not count. `censor_date` must be the date up to which an event would have been "
        "recorded, which is often later than the last contact.",
    ),
    "late_start": (
        "{detail} who leave follow-up first are almost all untreated.",
        "That happens when treatment begins during follow-up, since the treated must have stayed until they "
        "began. Every estimate would then be biased. Name the column with the time of starting in "
        "`treatment_time`.",
    ),
    "age_as_time": (
        "{column} looks like an age, since almost nobody leaves follow-up at a time near 0.",
        "Subjects would then count as at risk from birth, although they had to survive until they entered. "
        "Name the column with the age at entry in `entry_time`, or give the time since entry as `time`.",
    ),
    "repeated_subjects": (
        "{column} may be a subject's id, and in {rows} it repeats an earlier row's.",
        "Each subject needs exactly one row. If it is their id, name it with `id` to find the repeats. If it "
        "groups subjects, name it with `cluster`.",
    ),
    "copies": (
        "Every row has an exact copy in the columns analysed: {count} of {among} rows repeat others.",
        _REMOVE_COPIES,
    ),
    "repeated_run": (
        "A run of {detail} or more rows is repeated, with the same values in the columns analysed.",
        _REMOVE_COPIES,
    ),
    "stacked_imputations": (
        "The follow-up and the instrument are repeated row for row, with other values of the covariates or "
        "the treatment.",
        "If these are stacked imputations of one cohort, the intervals would be too narrow. Select one with "
        "`where`, or analyse each and combine them by Rubin's rules.",
    ),
    "merged_outcomes": (
        "In {column}, merged cells give their value to {rows} below them.",
        "If those are further rows of the same subject, reduce each subject to one row.",
    ),
    "hidden_rows": (
        "The sheet of {detail} hides {rows}.",
        "If they are not meant to be analysed, delete them. If they are, show them.",
    ),
    "missing_if_censored": (
        _UNEVEN,
        "Leaving them out overstates the risk. Give the censored the time or the date at which their "
        "follow-up ended. If the data have only the dates of events, name them in `event_date`, and list "
        "the study's closing date in `censor_date`.",
    ),
    "missing_in_controls": (
        _UNEVEN,
        "Leaving them out biases the estimate. If a blank means that a control was not treated, set "
        "`missing_control_untreated`.",
    ),
    "missing_unevenly": (
        _UNEVEN,
        "Leaving them out with `drop_missing` may bias the estimate, so fill in the values if you can.",
    ),
    "selects_on_treatment": (
        "`where` leaves out {rows} by the treatment that was received.",
        "That undoes the randomisation. Select only by what was known at entry. The result has a "
        "per-protocol comparison for a binary treatment.",
    ),
    "selects_on_outcome": (
        "`where` leaves out {rows} by the event or the length of follow-up.",
        "That undoes the randomisation. Select only by what was known at entry. To look at a shorter period, "
        "ask for earlier `times`.",
    ),
}
