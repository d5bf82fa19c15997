"""Every sample in the docstrings and the manual runs, and every public name has one."""

import doctest
import re
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmot
from tests.release.reading import public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

PUBLIC = dict(public_objects(jaxmot))
MEMBERS = {
    f"{name}.{attribute}": getattr(PUBLIC[name], attribute)
    for name, attributes in [
        (
            "Solution",
            [
                "plan",
                "unmatched",
                "potentials",
                "marginal",
                "pair_marginal",
                "apply",
                "sample",
                "partners",
                "relative_gap",
            ],
        ),
        ("EntropicSolution", ["log_pair_marginal"]),
        ("Vertex", ["gap", "converged"]),
        ("Barycenter", ["gap"]),
        ("Matching", ["gap"]),
    ]
    for attribute in attributes
}
DOCUMENTED = PUBLIC | MEMBERS | {"pdaam": jaxmot.pdaam}


@pytest.mark.parametrize("name", DOCUMENTED)
@pytest.mark.versions
def test_each_public_name_has_an_example_that_runs(name):
    names = {"jax": jax, "jnp": jnp, "np": np, "jaxmot": jaxmot, "costs": jaxmot.costs}
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted
    assert not failed


def linked_from(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    return {(page.parent / link).resolve() for link in re.findall(r"\]\(([^)#:]+)[)#]", prose)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_each_page_runs_and_its_links_resolve(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert [path for path in linked_from(page) if not path.exists()] == []


def test_the_package_its_wheel_and_its_changelog_have_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    changes = (ROOT / "docs" / "changelog.md").read_text(encoding="utf-8")
    assert jaxmot.__version__ == project["version"] == re.search(r"## (\S+)", changes)[1]


def test_a_clone_leads_from_the_readme_to_every_page_and_notebook():
    linked = linked_from(ROOT / "README.md") | linked_from(ROOT / "docs" / "gallery.md")
    wanted = {path.resolve() for path in [*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")]}
    assert wanted - linked == set()
