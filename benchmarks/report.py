"""Write the results into docs/benchmarks.md, between the markers that name each table."""

import re
import statistics
from pathlib import Path

from benchmarks.figures import FIGURES, column, uses, where
from benchmarks.first_answer import FAMILY

DOCS = Path(__file__).parents[1] / "docs"


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _ratio(ratio):
    return f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.2g}"


def table(rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([*map(_cell, row.values())] for row in rows)]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    if "ratio" in rows[0] and len(rows) > 1:
        mean = statistics.geometric_mean(column(rows, "ratio"))
        text += f"\n\nGeometric mean of the ratios: **{_ratio(mean)}**."
    return text


def paper_medians(rows):
    for kind, accuracy in sorted({(row["cost"], -row["accuracy"]) for row in rows}, reverse=True):
        own, row = where(rows, cost=kind, accuracy=-accuracy, n=15), {"cost": kind, "ε": -accuracy}
        for key in ("iterations", "seconds"):
            for method in ("pdaam", "sinkhorn"):
                row[f"{method}, {key}"] = statistics.median(column(where(own, method=method), key))
        yield row


def headline(results):
    """The README's table."""
    mean = lambda name, **match: statistics.geometric_mean(
        column(where(results[name], **match), "ratio")
    )
    first = {row["what"]: 1 / row["times as long"] for row in results["first_answer"]}
    rows = [
        (
            "a plan proved within 1% of the optimum",
            "OTT-JAX's `MMSinkhorn`",
            mean("default_solve", share=1e-2),
        ),
        (
            "the entropic value and its gradient, in few dimensions",
            "`MMSinkhorn`",
            mean("value_and_gradient"),
        ),
        ("the same on embeddings of 256 to 768 dimensions", "`MMSinkhorn`", mean("embeddings")),
        ("the divergence and its gradient", "OTT-JAX's `sinkdiv`", mean("divergence")),
        ("an exact plan, 10⁵ to 10⁶ tuples", "HiGHS on the full linear program", mean("exact")),
        ("an exact plan between two clouds", "POT's `emd2`", results["survey"][0]["median"]),
        (
            f"exact plans for {FAMILY}, in a new process",
            "HiGHS",
            first[f"`solve_exact` on {FAMILY}"],
        ),
        (
            "the first `solve` under `jit`, compiling included",
            "`MMSinkhorn`'s first",
            first["`solve` on iris, in `jax.jit`"],
        ),
    ]
    return [{"task": task, "against": peer, "times as fast": _ratio(x)} for task, peer, x in rows]


def write(results):
    (DOCS / "figures").mkdir(exist_ok=True)
    for name in FIGURES.keys() & results.keys():
        FIGURES[name](results[name]).savefig(DOCS / "figures" / f"{name}.png", dpi=90)
    uses().savefig(DOCS / "figures" / "uses.png", dpi=120)

    tables = results | {
        "paper": list(paper_medians(results["paper"])),
        "headline": headline(results),
    }
    fill = lambda match: f"<!-- {match[1]} -->\n{table(tables[match[1]])}\n<!-- end -->"
    marked = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)
    for page in (DOCS / "benchmarks.md", DOCS.parent / "README.md"):
        page.write_text(marked.sub(fill, page.read_text(encoding="utf-8")), encoding="utf-8")
