"""Check jaxmot on JAX's default device, and then time it beside its peers and the device's floor.

The exit status is 1 if any of jaxmot's answers is wrong. Nothing is installed or downloaded.
"""

import argparse
import json
import os
import sys
import time

import jax

from benchmarks.accelerator import floors, timings
from benchmarks.accelerator.checks import checks
from benchmarks.machine import setup
from benchmarks.markdown import table


def device(quick):
    rates = floors.measured(quick)
    yield next(setup()) | {"GB/s": rates.bytes / 1e9, "GFLOP/s": rates.operations / 1e9}


SECTIONS = {own.__name__: own for own in [checks, timings.layer, timings.batches, timings.clouds]}


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"{', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="a few checks, and small sizes")
    parser.add_argument("--out", default=os.devnull, help="a file to add each row to, as JSON")
    asked = parser.parse_args(arguments)
    if unknown := set(asked.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    chosen = [own for name, own in SECTIONS.items() if name in (asked.sections or SECTIONS)]

    failures = 0
    with open(asked.out, "a", buffering=1, encoding="utf-8") as out:
        for section in [device, *chosen]:
            print(f"\n## {section.__name__}", flush=True)
            start, rows = time.perf_counter(), []
            for row in section(asked.quick):
                print(json.dumps({"section": section.__name__} | row), file=out)
                if "failure" in row:
                    print("FAILED", *row.values(), flush=True)
                    failures, row = failures + 1, row | {"failure": "see above"}
                rows.append(row)
            print(f"{table(rows)}\n\nThat took {time.perf_counter() - start:.0f} s.", flush=True)
    print(f"\n{failures} failed, on {jax.devices()[0].device_kind}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
