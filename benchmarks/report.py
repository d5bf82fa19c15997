"""Write the results into docs/benchmarks.md, between the markers that name each table."""

import re
import statistics
from pathlib import Path

from benchmarks.figures import FIGURES, column, example, where

DOCS = Path(__file__).parents[1] / "docs"


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def table(rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([*map(_cell, row.values())] for row in rows)]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    if "ratio" in rows[0] and len(rows) > 1:
        mean = statistics.geometric_mean(column(rows, "ratio"))
        text += f"\n\nGeometric mean of the ratios: **{mean:.0f}**."
    return text


def paper_medians(rows):
    for kind, accuracy in sorted({(row["cost"], -row["accuracy"]) for row in rows}, reverse=True):
        own, row = where(rows, cost=kind, accuracy=-accuracy, n=15), {"cost": kind, "ε": -accuracy}
        for key in ("iterations", "seconds"):
            for method in ("pdaam", "sinkhorn"):
                row[f"{method}, {key}"] = statistics.median(column(where(own, method=method), key))
        yield row


def write(results):
    (DOCS / "figures").mkdir(exist_ok=True)
    for name in FIGURES.keys() & results.keys():
        FIGURES[name](results[name]).savefig(DOCS / "figures" / f"{name}.png", dpi=90)
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    example(readme).savefig(DOCS / "figures" / "matching.png", dpi=90)

    def fill(match):
        rows = results.get(match[1])
        rows = list(paper_medians(rows)) if rows and match[1] == "paper" else rows
        return f"<!-- {match[1]} -->\n{table(rows)}\n<!-- end -->" if rows else match[0]

    page = DOCS / "benchmarks.md"
    marked = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)
    page.write_text(marked.sub(fill, page.read_text(encoding="utf-8")), encoding="utf-8")
