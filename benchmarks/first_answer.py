"""Problems that are solved only once. Each time is from a fresh process, compiling included."""

from benchmarks.isolated import in_fresh_process
from benchmarks.linear_program import LINEAR
from benchmarks.timing import comparison

FAMILY = "100 problems of 3 × 10 to 30 points"


def first_answer():
    def row(what, ours, against, *theirs):
        fastest = min(in_fresh_process(*settings) for settings in theirs)
        return comparison(what, in_fresh_process(*ours), against, fastest)

    iris = "first_call", "solve", False
    yield row("`solve` on iris", iris, "`MMSinkhorn`", ("first_call", "ott", False))
    yield row(
        "`solve` on iris, in `jax.jit`",
        ("first_call", "solve", True),
        "`MMSinkhorn`, likewise",
        ("first_call", "ott", True),
    )
    yield row(
        "`solve_exact` on iris",
        ("first_call", "exact", False),
        "HiGHS",
        *(("first_call", options, False) for options in LINEAR),
    )
    yield row(
        f"`solve` on {FAMILY}", ("family", "solve", 100), "the first alone", ("family", "solve", 1)
    )
    yield row(
        f"`solve_exact` on {FAMILY}",
        ("family", "exact", 100),
        "HiGHS",
        *(("family", options, 100) for options in LINEAR),
    )
    yield row(
        "`solve` on a chain of 12 different sizes",
        ("chain", False),
        "12 equal sizes",
        ("chain", True),
    )
