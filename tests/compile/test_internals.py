"""JAX's private parts: each works where it is active, and jaxrel gives the same answers without it."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel._compile import closures
from jaxrel._compile.internals import jaxprs, lowering, parts, state, storage
from tests.support import close, needs_a_cpu, needs_private_parts


def test_they_are_used_in_one_place():
    pattern = r"jax\.(extend|_src|interpreters|core\.(?!Tracer)|experimental\.serialize)|_value_holders"
    files = [path for path in Path(jaxrel.__file__).parent.rglob("*.py") if re.search(pattern, path.read_text())]
    assert {path.parent.name for path in files} == {"internals"}


def test_all_are_active_or_all_are_off():
    assert {part.state for part in parts.PARTS} == {"off, by JAXREL_PLAIN" if parts.PLAIN else "active"}


@needs_private_parts
def test_numbers_are_lifted_out_of_a_jaxpr():
    def lifted(factor, power):
        return jaxprs.lift_numbers(jax.make_jaxpr(lambda x, y: (factor * x**power) @ np.arange(2.0))(np.ones(2), 1.0))

    (first, constants, used), (second, *_) = lifted(2.0, 3), lifted(5.0, 4)
    assert used == [True, False] and jaxprs.evaluate(first, *constants, jnp.array([7.0, 2.0])) == [16.0]
    assert jaxprs.fingerprint(first) == jaxprs.fingerprint(second)


@pytest.mark.parametrize("plain", [pytest.param(False, marks=needs_private_parts), True])
def test_a_function_is_known_by_its_numbers_and_derivative_rules(plain):
    def known(value, slope):
        function = jax.custom_jvp(lambda x: np.full(300, value).sum() * x)
        function.defjvps(lambda tangent, *_: slope * tangent)
        if plain:
            return closures.text_of(lambda x: [function(x)], [jax.ShapeDtypeStruct((), float)])
        return jaxprs.fingerprint(jax.make_jaxpr(function)(1.0))

    assert known(2.0, 2.0) == known(2.0, 2.0) not in (known(2.0 + 1e-13, 2.0), known(2.0, 3.0))


def test_without_them_a_function_still_shows_what_it_reads():
    def slope(factor):
        scalars = [jax.ShapeDtypeStruct((), float)] * 5
        run, constants, used = closures.convert(lambda *x: [factor * x[1] + x[4]], scalars)
        assert used == [False, True, False, False, True]
        return run(*constants, 3.0, 1.0)[0]

    assert jax.value_and_grad(slope)(2.0) == (7.0, 3.0)


def test_the_trace_state():
    seen = [state.at_top_level()]
    for transform in (jax.jit, jax.vmap, jax.jacfwd):
        transform(lambda x: seen.append(state.at_top_level(x)) or x)(jnp.ones(1))
    jax.jit(lambda: seen.append(state.at_top_level()))()
    assert seen == [True, False, False, False, False]


@pytest.mark.long
def test_the_trace_state_may_first_be_asked_for_inside_jit():
    script = "import jax; from jaxrel._compile.internals.state import at_top_level as top"
    script += "; jax.jit(lambda: print(top()))(); print(top())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["False", "True"]


@needs_private_parts
def test_the_caches_threshold_changes_only_meanwhile():
    name, before = "jax_persistent_cache_min_compile_time_secs", jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update(name, 1.0)
    seen = []
    for context in (storage.keeping_every_program, storage.keeping_no_program):
        with context():
            seen.append(getattr(jax.config, name))
    seen.append(getattr(jax.config, name))
    jax.config.update(name, before)
    assert seen == [0.0, np.inf, 1.0]


def test_the_settings_follow_a_context():
    before = state.trace_settings()
    with jax.default_matmul_precision("highest"):
        assert state.trace_settings() != before
    assert state.trace_settings() == before


@needs_private_parts
def test_a_programs_name_holds_no_address_and_only_jaxs_own_primitives():
    assert " at 0x" not in repr(storage.compiler_state())
    assert storage.plain_text(jax.lax.exp_p) == "exp" and storage.plain_text(type(jax.lax.exp_p)("exp")) is None


ALONE = """
import functools, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jaxrel._compile.internals import lowering, state
cache = state.cleared_with_jax(functools.lru_cache(abs))
cache(1), jax.clear_caches()
split = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
found = jax.jit(lowering.elementwise("marked", abs, lambda x: 3 * x, None, 1))(jax.device_put(np.ones(4), split))
print(cache.cache_info().currsize, found.addressable_data(0))
"""


@pytest.mark.long
@needs_private_parts
def test_a_cache_is_cleared_with_jaxs_and_a_split_array_stays_split():
    assert subprocess.check_output([sys.executable, "-c", ALONE], text=True) == "0 [3. 3.]\n"


@needs_private_parts
@needs_a_cpu
def test_a_cpu_maps_its_own_function_over_large_arrays():
    function = lowering.elementwise("marked", jnp.negative, lambda x: 3 * x, lambda tangent, *_: 5 * tangent, 6)
    small, large = np.ones(3), np.ones((2, 3))
    assert (jax.jit(function)(small) == -1).all() and (jax.jit(jax.vmap(function))(large) == 3).all()
    assert jax.grad(function)(1.0) == 5
    assert "stablehlo.map" not in jax.jit(function).trace(large).lower(lowering_platforms=("cuda",)).as_text()


# JAX itself needs its private modules, so they lose a name only in the eyes of jaxrel's imports.
WITHOUT = """
import builtins, importlib, json, sys, types
module, name, cache = sys.argv[1:]
import jax, jax.numpy as jnp, numpyro.distributions as dist
whole = importlib.import_module(module)
if name == "Traced.lojax":
    usual = whole.Traced.lojax.fget
    whole.Traced.lojax = property(lambda x: None if "jaxrel" in sys._getframe(1).f_globals["__name__"] else usual(x))
elif "._src" not in module:
    delattr(whole, name)
else:
    def guarded(path, scope=None, _=None, names=(), level=0, usual=builtins.__import__):
        if (scope or {}).get("__name__", "").startswith("jaxrel") and path == module and name in (names or ()):
            raise ImportError(name)
        return usual(path, scope, _, names, level)
    builtins.__import__ = guarded
import jaxrel as rel
from jaxrel._compile.internals.parts import PARTS
rel.setup(cache=cache)
typed = rel.families.Family("typed", ["rate"], cdf=lambda t, p: 1 - jnp.exp(-p["rate"] * t))
def fitted(hours):
    return rel.mle(typed, rel.LifeData.from_times(hours * jnp.array([1.0, 3.0]))).estimate(lambda p: 1 / p["rate"])
far = typed.log_reliability(800.0, {"rate": 1.0})
answers = list(map(float, [jax.grad(fitted)(5.0), fitted(1.0), far]))
print(json.dumps([answers, [part.name for part in PARTS if part.tools is None]]))
"""
REMOVALS = [
    ("jax.extend.core", "get_opaque_trace_state", ["trace state"]),
    ("jax.extend.backend", "register_backend_cache", ["cache register"]),
    ("jax.interpreters.batching", "defvectorized", ["manual axes", "own primitives"]),
    ("jax.interpreters.ad", "defjvp2", ["own primitives"]),
    ("jax.extend.core", "Var", ["jaxprs"]),
    ("jax.core", "eval_jaxpr", ["jaxprs"]),
    ("jax.extend.core", "take_current_trace", ["derivatives"]),
    ("jax.stages", "Traced.lojax", ["host"]),
    ("jax._src.config", "trace_context", ["trace settings"]),
    ("jax._src.config", "persistent_cache_min_compile_time_secs", ["cache threshold", "executables"]),
    ("jax._src.compilation_cache", "decompress_executable", ["cache files"]),
    ("jax.experimental.serialize_executable", "serialize", ["executables"]),
    ("jax._src.distributed", "global_state", ["coordinator"]),
]


def test_every_part_is_taken_away_by_some_test():
    assert {name for *_, names in REMOVALS for name in names} == {part.name for part in parts.PARTS}


@pytest.mark.slow
@needs_private_parts
@pytest.mark.parametrize(("module", "name", "lost"), REMOVALS, ids=[name for _, name, _ in REMOVALS])
def test_the_answers_are_the_same_without_a_part(module, name, lost, tmp_path):
    command = [sys.executable, "-c", WITHOUT, module, name, str(tmp_path)]
    answers, off = json.loads(subprocess.check_output(command, text=True))
    close(answers, [2.0, 2.0, -800.0])
    assert sorted(off) == lost
