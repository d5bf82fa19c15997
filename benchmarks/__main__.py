"""Run the suite, or the sections named on the command line, and update the results and the docs."""

import argparse
import json
import time
from pathlib import Path

import jax

from benchmarks import (
    certified,
    compiling,
    constraints,
    first_answer,
    layer,
    machine,
    many_marginals,
    notebook,
    rates,
    report,
    scale,
    sizes,
    steps,
    survey,
    unequal,
)
from benchmarks.markdown import table

RESULTS = Path(__file__).with_name("results.json")


SECTIONS = {
    section.__name__: section
    for section in [
        machine.setup,
        survey.survey,
        certified.default_solve,
        certified.exact,
        first_answer.first_answer,
        notebook.notebook,
        notebook.padding,
        compiling.compiling,
        rates.rates,
        certified.paper,
        certified.accuracy,
        layer.value_and_gradient,
        layer.embeddings,
        layer.divergence,
        layer.batch,
        layer.large_clouds,
        scale.tight_gaps,
        scale.oracles,
        scale.time_limits,
        scale.graphs,
        scale.barycenters,
        sizes.quadrature,
        sizes.readers,
        sizes.images,
        steps.steps,
        unequal.unbalanced,
        unequal.matchings,
        many_marginals.many_views,
        many_marginals.electrons,
        many_marginals.risks,
        many_marginals.hypotheses,
        constraints.raking,
        constraints.martingales,
        constraints.martingale_layers,
        constraints.tomography,
    ]
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")

    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    results = {name: results[name] for name in SECTIONS if name in results}
    for name in chosen:
        start = time.perf_counter()
        results[name] = rows = list(SECTIONS[name]())
        RESULTS.write_text(json.dumps(results, indent=1) + "\n")
        shown = table(report.shown(name, rows))
        print(f"\n## {name} ({time.perf_counter() - start:.0f} s)\n{shown}", flush=True)
        jax.clear_caches()
    report.write(results)
