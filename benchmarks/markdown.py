"""Rows of results as a table in Markdown."""

import statistics


def table(rows):
    """A column that a row lacks is left empty. A column of ratios also gets its mean."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([cell(row.get(x)) for x in names] for row in rows)]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    if "ratio" in names and len(rows) > 1:
        mean = statistics.geometric_mean(row["ratio"] for row in rows)
        text += f"\n\nGeometric mean of the ratios: **{ratio(mean)}**."
    return text


def cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def ratio(value):
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"
