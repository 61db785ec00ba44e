"""Every use of a part of JAX that it does not promise to keep: jaxprs, lowering, the trace state and private settings.

If a new JAX breaks jaxrel, look here first. ``tests/numerics/test_jax_internals.py`` tries each function alone.
"""

import contextlib
import copyreg
import math
import os
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src import compilation_cache, config, layout, lib
from jax.extend import backend, core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

_RULE_DEPTH = 4
"""A derivative rule may call its own function, and so itself. Lindley's expansion of a cdf goes four deep."""
_LIBRARY = re.compile(r"/(jax/_src/(nn/|numpy/|scipy/|lax/other)|numpyro/distributions/|jaxrel/_numerics/)")
_KNOWN = list(vars(core.primitives).values())


# In jax 0.12 an array's type holds this one object. A copy of it, from a stored program, would make like types differ.
if automatic := getattr(layout, "AutoLayout", None):
    copyreg.pickle(type(automatic), lambda _: "AutoLayout")

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = core.get_opaque_trace_state()


def trace_state() -> Any:
    """Equal in two places if the same JAX transformations are under way in both."""
    return core.get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether no JAX transformation is under way."""
    return bool(trace_state() == _TOP_LEVEL)


def keeping_every_program() -> contextlib.AbstractContextManager[Any]:
    """By default JAX's disk cache skips what compiles within a second, which is nearly every program here."""
    setting = config.persistent_cache_min_compile_time_secs
    return setting(0.0) if setting.value == 1.0 else contextlib.nullcontext()


def keeping_no_program() -> contextlib.AbstractContextManager[Any]:
    return config.persistent_cache_min_compile_time_secs(math.inf)


def is_cut_short(entry: bytes) -> bool:
    """Whether a file of JAX's disk cache is incomplete. One that another compressor wrote is not judged."""
    try:
        compilation_cache.decompress_executable(entry)
    except Exception:  # Each compressor has errors of its own.
        return entry[:1] in (b"", compilation_cache.compress_executable(b"")[:1])
    return not entry


def cleared_with_jax(cache: Any) -> Any:
    """Have ``jax.clear_caches`` call its ``cache_clear`` too."""
    backend.register_backend_cache(cache, "jaxrel")
    return cache


def trace_settings() -> Hashable:
    """Everything but the arguments that makes JAX trace a function anew."""
    return config.trace_context()


def compiler_state() -> list[Any]:
    """In words, what a compiled program depends on apart from its call: the settings, and the processor."""
    settings = [repr(value) for value in config.trace_context() if type(value).__name__ != "AxisEnv"]
    processor = lib.xla_client.get_topology_for_devices(jax.devices()).fingerprint()
    return [settings, repr(sorted(jax.config.values.items())), os.environ.get("XLA_FLAGS"), processor]


def elementwise(name: str, plain: Any, on_cpu: Any, push: Any, fewest: int) -> Callable[[Any], Any]:
    """``plain`` as one operation, whose derivative is ``push(tangent, result, argument)``.

    On ``fewest`` numbers or more, counted after every ``vmap``, a CPU maps the scalar function ``on_cpu`` instead. XLA
    compiles a map whole. The barrier keeps the next one out of its loop, which would be too long to run well.
    """
    primitive = core.Primitive(name)
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda aval: aval)
    ad.defjvp2(primitive, push)
    batching.defvectorized(primitive)
    usual, ours = (mlir.lower_fun(f, multiple_results=False) for f in (plain, jax.jit(on_cpu, inline=True)))

    def mapped(context: Any, x: Any) -> Any:
        (aval,) = context.avals_in
        if aval.size < fewest:
            return usual(context, x)
        if getattr(context.module_context.axis_context, "num_devices", 1) > 1:
            # The partitioner of jaxlib 0.10 would gather a map's argument on every device.
            return stablehlo.OptimizationBarrierOp(ours(context, x)).results
        one = [jax.core.ShapedArray((), aval.dtype)]
        operation = stablehlo.MapOp(x.type, [x], list(range(aval.ndim)))
        block = operation.computation.blocks.append(ir.RankedTensorType.get([], x.type.element_type))
        with ir.InsertionPoint(block):
            stablehlo.return_(ours(context.replace(avals_in=one, avals_out=one), *block.arguments))
        return stablehlo.OptimizationBarrierOp(operation.results).results

    mlir.register_lowering(primitive, usual)
    mlir.register_lowering(primitive, mapped, platform="cpu")
    _KNOWN.append(primitive)
    return lambda x: primitive.bind(jnp.asarray(x))


def plain_text(item: Any) -> str | None:
    """Words that say all there is to say of an array's type, or of a part of an equation. Otherwise None."""
    if isinstance(item, jax.core.ShapedArray):
        return f"{item.dtype}{item.shape}{item.weak_type}"
    if isinstance(item, core.Primitive):
        return item.name if any(item is known for known in _KNOWN) else None
    empty = isinstance(item, jax.sharding.AbstractMesh | jax.sharding.Mesh) and item.empty
    whole = isinstance(item, jax.sharding.NamedSharding) and item.mesh.empty
    unset = type(item).__name__ == "UnspecifiedValue"
    return repr(item) if empty or whole or unset or isinstance(item, np.dtype) else None


def lift_numbers(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any], list[bool]]:
    """Turn a jaxpr's constants, literals and integer powers into leading inputs, and drop the inputs it ignores."""
    jaxpr = closed.jaxpr
    variables, constants, used = list(jaxpr.constvars), list(closed.consts), set()

    def new_input(value: Any, aval: Any) -> core.Var:
        variables.append(core.Var(aval))
        constants.append(np.asarray(value, dtype=aval.dtype))
        return variables[-1]

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal):
            used.add(atom)
            return atom
        return new_input(atom.val, atom.aval) if jnp.issubdtype(aval.dtype, jnp.number) else atom

    def rewrite(equation: Any) -> Any:
        inputs = [lift(atom) for atom in equation.invars]
        if equation.primitive is lax.integer_pow_p and jnp.issubdtype(inputs[0].aval.dtype, jnp.floating):
            inputs.append(new_input(equation.params["y"], jax.typeof(np.int32(0))))
            return equation.replace(primitive=lax.pow_p, invars=inputs, params={})
        return equation.replace(invars=inputs)

    equations, outputs = list(map(rewrite, jaxpr.eqns)), list(map(lift, jaxpr.outvars))
    inputs = [*variables, *(variable for variable in jaxpr.invars if variable in used)]
    lifted = core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
    return lifted, constants, [variable in used for variable in jaxpr.invars]


def evaluate_jaxpr(jaxpr: core.Jaxpr, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def interpret_jaxpr(
    jaxpr: Any, inputs: list[Any], literal: Callable[[Any], Any], apply: Callable[..., Any]
) -> list[Any]:
    """Walk through a jaxpr and the jitted functions that it calls, with values of any kind in place of arrays.

    ``apply(name, jaxpr, inputs)`` gives an operation's one result. None stands for a value that is not known.
    """
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def value(atom: Any) -> Any:
        return literal(atom.val) if isinstance(atom, core.Literal) else known.get(atom)

    for equation in jaxpr.eqns:
        args, name = list(map(value, equation.invars)), equation.primitive.name
        inner = equation.params["jaxpr"] if name in ("jit", "pjit") else None
        alone = _alone(equation, jaxpr.debug_info.with_unknown_names())
        if name == "integer_pow":
            name, args = "pow", [*args, literal(equation.params["y"])]
        if inner is not None and equation.params["name"] != "gammasgn":
            found = [] if inner.consts else interpret_jaxpr(getattr(inner, "jaxpr", inner), args, literal, apply)
        else:
            found = [apply(name if inner is None else "gammasgn", alone, args)] * (len(equation.outvars) == 1)
        known |= dict(zip(equation.outvars, found, strict=False))
    return list(map(value, jaxpr.outvars))


def _alone(equation: Any, debug_info: Any) -> core.Jaxpr:
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    return core.Jaxpr([], inputs, equation.outvars, [equation.replace(invars=inputs)], equation.effects, debug_info)


def types_of(jaxpr: core.Jaxpr) -> tuple[list[Any], list[Any]]:
    """Of its inputs, and of its results."""
    return [atom.aval for atom in jaxpr.invars], [atom.aval for atom in jaxpr.outvars]


def fingerprint(jaxpr: Any, depth: int = _RULE_DEPTH) -> Hashable:
    """Equal for jaxprs with the same operations, numbers and derivative rules. Printed text omits the last two."""
    constants = tuple(map(_number, getattr(jaxpr, "consts", ())))
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    places: dict[Any, int] = {}

    def atom(item: Any) -> Hashable:
        if isinstance(item, core.Literal):
            return _number(item.val), item.aval
        return places.setdefault(item, len(places))

    inputs = tuple((atom(variable), variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (equation.primitive, *map(atom, (*equation.invars, *equation.outvars)), _settings(equation, depth))
        for equation in jaxpr.eqns
    )
    return constants, inputs, steps, tuple(map(atom, jaxpr.outvars))


def _number(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.shape(value), np.asarray(value).tobytes()


def _settings(equation: Any, depth: int) -> Hashable:
    settings = {name: value for name, value in equation.params.items() if name != "name"}
    if equation.primitive.name.startswith("custom_vjp"):
        # The backward rule cannot be read without running it, so such a function never equals another.
        return object()
    rule = settings.pop("jvp_jaxpr_fun", None) and _rule(equation, depth)
    return rule, *((name, _setting(value, depth)) for name, value in sorted(settings.items()))


def _setting(value: Any, depth: int) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return fingerprint(value, depth)
    if isinstance(value, tuple | list):
        return tuple(_setting(item, depth) for item in value)
    return _number(value) if isinstance(value, np.ndarray) else value


def _rule(equation: Any, depth: int) -> Hashable:
    """JAX traces a rule when it is first needed, and remembers it. Tracing it now also fixes the globals it reads."""
    # It is the rule's own source that counts, since a user may put a rule on a library's function.
    source = equation.params["jvp_jaxpr_fun"].debug_info.func_src_info or ""
    if not depth or _LIBRARY.search(source.replace(os.sep, "/")):
        return source if depth else None
    tangents = len(equation.invars) - equation.params["num_consts"]
    try:
        rule, constants, _ = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * tangents)
    except Exception:  # A rule may fail at a depth that is never asked for. If it is asked for, it fails then.
        return None
    return fingerprint(rule, depth - 1), tuple(map(_number, constants))
