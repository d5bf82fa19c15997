"""Run the program that a platform would get, and count what each iteration does one after another.

A step is a trip of a loop that holds no other loop. A condition is a test of a computed value, by a
branch or by a loop of unknown length. A GPU sends each of those to the host, and waits.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

STEP, CONDITION, NOTHING = np.int32([[1, 0], [0, 1], [0, 0]])


class Tally(NamedTuple):
    """All but the first hold steps and conditions."""

    iterations: jax.Array
    total: jax.Array  # of those
    most: jax.Array  # of any one
    running: jax.Array  # of the whole program so far

    @property
    def mean(self):
        return self.total / self.iterations

    def plus(self, counts):
        return self._replace(running=self.running + counts)


def counted(call, *arguments, platform="cuda"):
    """The call's flat results, and its tally."""
    program = jax.make_jaxpr(call)(*arguments)
    start = Tally(np.int32(0), NOTHING, NOTHING, NOTHING)
    run = jax.jit(functools.partial(_run, platform, program))
    return jax.device_get(run(jax.tree.leaves(arguments), start))


def inner_programs(equation, platform):
    if (platforms := equation.params.get("branches_platforms")) is not None:
        taken = next(k for k, own in enumerate(platforms) if own is None or platform in own)
        return [equation.params["branches"][taken]]
    return [x for x in jax.tree.leaves(list(equation.params.values())) if hasattr(x, "eqns")]


def is_iteration(body):
    """Whether it is the body of a stage solver's loop."""
    return any("iteration" in str(own.source_info.name_stack) for own in body.eqns)


def _has_control(equation):
    inner = (own for program in inner_programs(equation, None) for own in program.eqns)
    return equation.primitive.name in ("while", "scan", "cond") or any(map(_has_control, inner))


def _run(platform, program, arguments, tally):
    jaxpr, run = getattr(program, "jaxpr", program), functools.partial(_run, platform)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known |= zip(jaxpr.invars, arguments, strict=True)
    read = lambda var: var.val if isinstance(var, Literal) else known[var]
    for equation in jaxpr.eqns:
        given, name = list(map(read, equation.invars)), equation.primitive.name
        inner = inner_programs(equation, platform)
        if not _has_control(equation):
            alone = jaxpr.replace(
                constvars=[], invars=_variables(equation), outvars=equation.outvars, eqns=[equation]
            )
            results = jax.core.eval_jaxpr(alone, [], *map(read, alone.invars))
        elif name == "while":
            results, tally = _while(run, equation.params, given, tally)
        elif name == "scan":
            results, tally = _scan(run, equation.params, given, tally)
        elif name == "cond" and len(inner) > 1:
            branches = [functools.partial(run, branch) for branch in inner]
            results, tally = lax.switch(given[0], branches, given[1:], tally.plus(CONDITION))
        else:
            (called,) = inner
            results, tally = run(called, given[name == "cond" :], tally)
        known |= zip(equation.outvars, results, strict=True)
    return [jnp.asarray(read(var), var.aval.dtype) for var in jaxpr.outvars], tally


def _variables(equation):
    return list(dict.fromkeys(var for var in equation.invars if not isinstance(var, Literal)))


def _trip(run, body, arguments, before):
    results, after = run(body, arguments, before)
    return results, after.plus(jnp.where(after.running[0] == before.running[0], STEP, NOTHING))


def _scan(run, params, given, tally):
    if "ft_in" in params:  # as newer JAX groups the operands
        first, last = np.cumsum([len(group) for group in params["ft_in"].unpack()[:2]])
    else:
        first, last = params["num_consts"], params["num_consts"] + params["num_carry"]

    def trip(carry, items):
        results, tally = _trip(run, params["jaxpr"], [*given[:first], *carry[0], *items], carry[1])
        return (results[: last - first], tally), results[last - first :]

    options = {"length": params["length"], "reverse": params["reverse"]}
    (state, tally), stacks = lax.scan(trip, (given[first:last], tally), given[last:], **options)
    return [*state, *stacks], tally


def _while(run, params, given, tally):
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    wanted = lambda carry: run(params["cond_jaxpr"], [*given[:first], *carry[0]], carry[1])[0][0]

    def trip(carry):
        (state, before), body = carry, params["body_jaxpr"]
        moved, after = _trip(run, body, [*given[first:last], *state], before.plus(CONDITION))
        # Under `vmap` a member that is done keeps its state.
        going = wanted(carry)
        spread = lambda x: jnp.expand_dims(going, range(going.ndim, x.ndim))
        state = [jnp.where(spread(new), new, old) for new, old in zip(moved, state, strict=True)]
        if is_iteration(body):
            own = after.running - before.running
            most = jnp.maximum(after.most, own)
            after = Tally(after.iterations + 1, after.total + own, most, after.running)
        return state, after

    state, tally = lax.while_loop(lambda x: wanted(x).any(), trip, (given[last:], tally))
    return state, tally.plus(CONDITION)
