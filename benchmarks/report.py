"""Write the results into docs/benchmarks.md, between the markers that name each table."""

import math
import re
import statistics
from pathlib import Path

from benchmarks.figures import FIGURES, column, example, where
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
    tuned = "OTT-JAX's `MMSinkhorn` at its best settings"
    first = {row["what"]: 1 / row["times as long"] for row in results["first_answer"]}
    seconds = lambda name, place: results[name][place]["seconds"]
    milp, matchings = "HiGHS's MILP", [row["times as fast"] for row in results["matchings"]]
    rows = [
        ("a plan certified to 1% of the optimum", tuned, mean("default_solve", share=1e-2)),
        ("the same to 0.1%", tuned, mean("default_solve", share=1e-3)),
        (
            "the entropic value and its gradient, in few dimensions",
            "`MMSinkhorn`",
            mean("value_and_gradient"),
        ),
        ("the same on embeddings of 256 to 768 dimensions", "`MMSinkhorn`", mean("embeddings")),
        (
            "the divergence and its gradient, for 1,000 and 4,000 points",
            "OTT-JAX's `sinkdiv`",
            math.sqrt(mean("divergence", points=1000) * mean("divergence", points=4000)),
        ),
        ("256 small problems under `vmap`", "`MMSinkhorn`", mean("batch")),
        ("an exact plan, 10⁵ to 10⁶ tuples", "HiGHS on the full linear program", mean("exact")),
        ("an exact plan between two clouds", "POT's `emd2`", results["survey"][0]["median"]),
        (
            "a barycenter proved optimal among 10²² tuples",
            "POT's local optimum",
            seconds("barycenters", 2) / seconds("barycenters", 1),
        ),
        (
            "the barycenter of three 256 × 256 images",
            "POT, which blurs more",
            results["images"][0]["times as fast"],
        ),
        ("a matching of 3 × 50 points that needs no branching", "HiGHS", matchings[1]),
        ("matchings that mostly need it", milp, statistics.geometric_mean(matchings[0:3:2])),
        (
            "a matching from 50,000 hypotheses",
            milp,
            statistics.geometric_mean(
                column(where(results["hypotheses"], hypotheses=50_000), "times as fast")
            ),
        ),
        ("raking 10⁶ cells to two-way margins", "`ipfn`", mean("raking")),
        (
            "martingale bounds on two or three dates",
            "HiGHS on the full program",
            mean("martingales"),
        ),
        ("the first `solve_exact` in a process, on iris", "HiGHS", first["`solve_exact` on iris"]),
        (
            "the same on 100 problems of 3 × 10 to 30 points",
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
    readme = DOCS.parent / "README.md"
    example(readme.read_text(encoding="utf-8")).savefig(DOCS / "figures" / "matching.png", dpi=90)

    tables = results | {
        "paper": list(paper_medians(results["paper"])),
        "headline": headline(results),
    }
    fill = lambda match: f"<!-- {match[1]} -->\n{table(tables[match[1]])}\n<!-- end -->"
    marked = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)
    for page in (DOCS / "benchmarks.md", readme):
        page.write_text(marked.sub(fill, page.read_text(encoding="utf-8")), encoding="utf-8")
