"""The plots of docs/benchmarks.md and the README."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot


def where(rows, **wanted):
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def column(rows, key):
    return np.array([row[key] for row in rows], float)


def accuracy(rows):
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    titles = {"iris": "iris: 3 marginals of 50 points", "400^2": "2 marginals of 400 points"}
    solvers = list(dict.fromkeys(row["solver"] for row in rows))
    for ax, (problem, title) in zip(panels, titles.items(), strict=True):
        for index, solver in enumerate(solvers):
            own, style = (
                where(rows, problem=problem, solver=solver),
                {"color": f"C{index}", "label": solver},
            )
            if own and own[0]["accuracy"] == 0:
                ax.axhline(own[0]["seconds"], linestyle="--", **style)
            elif own:
                ax.loglog(column(own, "accuracy"), column(own, "seconds"), "o-", **style)
        ax.set(title=title, xlabel="certified accuracy, as a share of the cost range")
        ax.invert_xaxis()
    panels[0].set_ylabel("seconds")
    lines = {line.get_label(): line for ax in panels for line in ax.get_lines()}
    figure.legend(handles=list(lines.values()), loc="outside right center", title="dashed: exact")
    return figure


def paper(rows):
    figure, panels = plt.subplots(2, 4, figsize=(12, 5.5), layout="constrained")
    sweeps = [("accuracy", {"n": 15}), ("n", {"accuracy": 0.05})]
    cases = [(kind, *sweep) for kind in ("random", "geometric") for sweep in sweeps]
    for pair, (kind, varied, fixed) in zip(panels.T, cases, strict=True):
        for ax, measured in zip(pair, ("iterations", "seconds"), strict=True):
            for method in ("pdaam", "sinkhorn"):
                own = where(rows, cost=kind, method=method, **fixed)
                xs = sorted({row[varied] for row in own})
                runs = np.array([column(where(own, **{varied: x}), measured) for x in xs])
                ax.loglog(xs, np.median(runs, 1), "o-", label=method)
                ax.fill_between(xs, runs.min(1), runs.max(1), alpha=0.2)
            ax.set(xlabel=varied, ylabel=measured)
            ax.set_xticks(xs, map(str, xs), fontsize=8)
            ax.set_xticks([], minor=True)
        pair[0].set_title("{} costs\n{} = {}".format(kind, *next(iter(fixed.items()))))
    panels[0, 0].legend()
    return figure


def uses():
    """The README's picture."""
    rng = np.random.default_rng(0)
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 2.4), layout="constrained")

    objects = np.mgrid[:5, :3].reshape(2, -1).T + rng.uniform(-0.25, 0.25, (15, 2))
    views = [rng.normal(objects, 0.14) for _ in range(3)]
    jaxmot.plot.matching(jaxmot.match(jaxmot.costs.pairwise(views)), views, ax=left)

    angle = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    circle = np.stack([np.cos(angle), np.sin(angle)], 1)
    places = {2: (-3.6, -1.2), 3: (3.4, -1.2), 4: (0.2, 2.8)}
    shapes = [circle * (1 + 0.25 * np.cos(k * angle))[:, None] + x for k, x in places.items()]
    jaxmot.plot.barycenter(jaxmot.barycenter(shapes), shapes, ax=middle)

    sides = np.repeat([[0, 1], [0, -1]], 25, 0)
    days = [rng.normal([2 * t, 0] + t**1.5 / 4 * sides, 0.22) for t in range(4)]
    course = jaxmot.solve_entropic(jaxmot.costs.chain(days), gamma=0.02)
    paths = np.take_along_axis(np.array(days), course.partners(jax.random.key(0)).T[..., None], 1)
    right.plot(*paths.transpose(2, 0, 1), color="0.5", alpha=0.4, linewidth=0.7, zorder=1)
    for day in days:
        right.scatter(*day.T, s=10)

    titles = ["match across views", "average shapes", "follow a population"]
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set(title=title, xticks=[], yticks=[], frame_on=False)
    left.get_legend().remove()
    middle.get_legend().remove()
    return figure


FIGURES = {"accuracy": accuracy, "paper": paper}
