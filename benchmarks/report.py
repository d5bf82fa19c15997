"""Write the results into docs/benchmarks.md, between the markers that name each table."""

import re
import statistics
from pathlib import Path

from benchmarks.figures import FIGURES, column, uses, where
from benchmarks.first_answer import FAMILY
from benchmarks.markdown import cell, ratio, table
from benchmarks.race import OURS
from benchmarks.uses import JNP, OTT, POT

DOCS = Path(__file__).parents[1] / "docs"
RACES = "value_and_gradient", "embeddings", "divergence", "batch", "large_clouds"


def paper_medians(rows):
    for kind, accuracy in sorted({(row["cost"], -row["accuracy"]) for row in rows}, reverse=True):
        own, row = where(rows, cost=kind, accuracy=-accuracy, n=15), {"cost": kind, "ε": -accuracy}
        for key in ("iterations", "seconds"):
            for method in ("pdaam", "sinkhorn"):
                row[f"{method}, {key}"] = statistics.median(column(where(own, method=method), key))
        yield row


def side_by_side(rows):
    """A race's rows, as one for each problem."""
    for problem in dict.fromkeys(row["problem"] for row in rows):
        ours, *peers = own = [row for row in where(rows, problem=problem) if "s" in row]
        listed = lambda name: " / ".join(cell(row[name]) or "–" for row in own)  # noqa: B023
        ratios = {f"{row['solver']}, times as long": ratio(row["times as long"]) for row in peers}
        both = {name: listed(name) for name in ("first call, s", "MB")}
        yield {"problem": problem, "jaxmot, s": ours["s"]} | both | ratios


def shown(name, rows):
    """A section's rows, as its table has them."""
    return list(
        side_by_side(rows) if name in RACES else paper_medians(rows) if name == "paper" else rows
    )


def headline(results):
    """The README's table."""

    def mean(name, key="ratio", **match):
        return statistics.geometric_mean(column(where(results[name], **match), key))

    def raced(task, name, peer=OTT):
        return task, peer, *(mean(name, "times as long", solver=own) for own in (peer, JNP))

    first = {row["what"]: 1 / row["times as long"] for row in results["first_answer"]}
    firsts = [mean("embeddings", "first call, s", solver=own) for own in (OURS, OTT, JNP)]
    pairs = {row["problem"] for row in where(results["batch"], solver=POT)}
    results = results | {"pairs": [row for row in results["batch"] if row["problem"] in pairs]}
    rows = [
        ("a plan proved within 1% of the optimum", OTT, mean("default_solve", share=1e-2), None),
        raced("the entropic value and its gradient, in few dimensions", "value_and_gradient"),
        raced("the same on embeddings of 256 to 768 dimensions", "embeddings"),
        ("its first call there, compiling included", OTT, *(x / firsts[0] for x in firsts[1:])),
        raced("the value and gradient on 6,000 to 30,000 points", "large_clouds"),
        raced("the divergence and its gradient", "divergence"),
        raced("batches of small problems", "batch"),
        raced("those of them that have two marginals", "pairs", POT),
        ("an exact plan, 10⁵ to 10⁶ tuples", "HiGHS", mean("exact"), None),
        ("an exact plan between two clouds", POT, results["survey"][0]["median"], None),
        (
            f"exact plans for {FAMILY}, in a new process",
            "HiGHS",
            first[f"`solve_exact` on {FAMILY}"],
            None,
        ),
        (
            "the first `solve` under `jit`, compiling included",
            OTT,
            first["`solve` on iris, in `jax.jit`"],
            None,
        ),
    ]
    return [
        {
            "task": task,
            "library": peer,
            "times as fast": ratio(x),
            "times as fast as `jnp`": y and ratio(y),
        }
        for task, peer, x, y in rows
    ]


def write(results):
    (DOCS / "figures").mkdir(exist_ok=True)
    for name in FIGURES.keys() & results.keys():
        FIGURES[name](results[name]).savefig(DOCS / "figures" / f"{name}.png", dpi=90)
    uses().savefig(DOCS / "figures" / "uses.png", dpi=120)

    tables = {name: shown(name, rows) for name, rows in results.items()}
    tables["headline"] = headline(results)
    fill = lambda match: f"<!-- {match[1]} -->\n{table(tables[match[1]])}\n<!-- end -->"
    marked = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)
    for page in (DOCS / "benchmarks.md", DOCS.parent / "README.md"):
        page.write_text(marked.sub(fill, page.read_text(encoding="utf-8")), encoding="utf-8")
