"""The description of a cohort as text for a terminal."""

from collections.abc import Iterator, Sequence

from .description import (
    Balance,
    Characteristic,
    Description,
    Group,
    arm_names,
    splits_in_words,
    treatment_names,
    uptake_title,
)
from .sentences import statement

_MOST_LEVELS_SHOWN = 12


def describe_text(description: Description, warnings: Sequence[str]) -> str:
    arms = arm_names(description)
    sections = [_counts(description), _compliance(description, arms)]
    if description["baseline"]:
        sections.append(_baseline(description, arms))
    sections.append(["How the data were read", *(f"  {statement(each)}" for each in description["ledger"])])
    if warnings:
        sections.append([f"Warning: {warning}" for warning in warnings])
    text = "\n\n".join("\n".join(section) for section in sections)
    # A label is the user's text, and must not steer the terminal.
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def _counts(description: Description) -> list[str]:
    subjects, follow_up = description["subjects"], description["follow_up"]
    counts = {
        "Rows read": description["rows_read"],
        **{f"  excluded, {reason}": count for reason, count in description["rows_excluded"].items()},
        "Subjects analysed": subjects,
        "  events": description["events"],
        "  competing events": description["competing_events"] or None,
        "  censored": description["censored"],
        "Missing treatment counted as untreated": description["assumed_untreated"] or None,
        "Providers": description["providers"]["count"] if description["providers"] else None,
        "Clusters": description["clusters"],
        "Strata": description["strata"],
    }
    return [
        *align([(label, f"{count:,}") for label, count in counts.items() if count is not None]),
        f"Follow-up runs from {follow_up['min']:,.6g} to {follow_up['max']:,.6g}; "
        f"the last event is at {follow_up['last_event']:,.6g}.",
    ]


def _compliance(description: Description, arms: Sequence[str]) -> list[str]:
    dose = description["dose"]
    rows = [("Instrument", *treatment_names(description), "Mean dose (sd)" if dose else "Share treated")]
    for group, arm in enumerate(arms):
        cells = description["compliance"][2 * group : 2 * group + 2]
        untreated, treated = (f"{cell['subjects']:,} ({cell['events']:,})" for cell in cells)
        share = cells[1]["subjects"] / max(cells[0]["subjects"] + cells[1]["subjects"], 1)
        uptake = group_cell(dose["by_instrument"]["groups"][group]) if dose else f"{share:.1%}"
        rows.append((arm, untreated, treated, uptake))
    return [
        uptake_title(description),
        *align(rows),
        *filter(None, [splits_in_words(description)]),
    ]


def _baseline(description: Description, arms: Sequence[str]) -> list[str]:
    by_covariate: dict[str, list[Characteristic]] = {}
    for row in description["baseline"]:
        by_covariate.setdefault(row["covariate"], []).append(row)
    rows: list[Sequence[str]] = [("Covariate", *arms, "SMD", *treatment_names(description), "SMD")]
    for name, levels in by_covariate.items():
        rows += _covariate_rows(name, levels, description["levels"].get(name, 0))
    return ["Baseline: mean (sd) or count (%), and standardised mean differences", *align(rows)]


def _covariate_rows(name: str, levels: list[Characteristic], count: int) -> Iterator[Sequence[str]]:
    if levels[0]["level"] is not None:
        yield (name,)
    for row in levels[:_MOST_LEVELS_SHOWN]:
        balances = row["by_instrument"], row["by_treatment"]
        label = name if row["level"] is None else f"  {row['level']}"
        yield (label, *(cell for balance in balances for cell in _balance_cells(balance)))
        if row["overall"]["missing"]:
            missing = [f"{group['missing']:,}" for balance in balances for group in balance["groups"]]
            yield ("  missing", *missing[:2], "", *missing[2:])
    if count > _MOST_LEVELS_SHOWN:
        yield (f"  and {count - _MOST_LEVELS_SHOWN:,} more",)


def _balance_cells(balance: Balance) -> list[str]:
    difference = balance["standardised_difference"]
    return [*map(group_cell, balance["groups"]), "" if difference is None else f"{difference:z.2f}"]


def group_cell(group: Group) -> str:
    if group["percent"] is not None:
        return f"{group['count']:,} ({group['percent']:.1f}%)"
    if group["mean"] is None:
        return ""
    return rounded(group["mean"]) + ("" if group["sd"] is None else f" ({rounded(group['sd'])})")


def rounded(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:#.3g}"


def align(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left, and the others to the right. A row may stop early."""
    rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
    widths = [max(len(row[index]) for row in rows if index < len(row)) for index in range(len(rows[0]))]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]
