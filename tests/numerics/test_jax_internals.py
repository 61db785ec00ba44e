"""Each of JAX's unpromised parts alone, so that a failure under a new version names the part."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel
from jaxrel._numerics import jax_internals as internals


def test_they_are_used_in_one_place():
    pattern = r"jax\.extend|jax\._src|jax\.core\.(?!Tracer)|_value_holders"
    users = [path.name for path in Path(jaxrel.__file__).parent.rglob("*.py") if re.search(pattern, path.read_text())]
    assert users == ["jax_internals.py"]


def test_numbers_are_lifted_out_of_a_jaxpr():
    def lifted(factor, power):
        return internals.lift_numbers(
            jax.make_jaxpr(lambda x, y: (factor * x**power) @ np.arange(2.0))(np.ones(2), 1.0)
        )

    (first, constants, used), (second, *_) = lifted(2.0, 3), lifted(5.0, 4)
    assert used == [True, False] and internals.evaluate_jaxpr(first, *constants, jnp.array([7.0, 2.0])) == [16.0]
    assert internals.fingerprint(first) == internals.fingerprint(second)


def test_a_fingerprint_sees_numbers_and_derivative_rules():
    def printed(value, slope):
        function = jax.custom_jvp(lambda x: value * x)
        function.defjvps(lambda tangent, *_: slope * tangent)
        return internals.fingerprint(jax.make_jaxpr(function)(1.0))

    assert printed(2.0, 2.0) == printed(2.0, 2.0) not in (printed(3.0, 2.0), printed(2.0, 3.0))


def test_the_trace_state():
    seen = [internals.at_top_level()]
    for transform in (jax.jit, jax.vmap, jax.jacfwd):
        transform(lambda x: seen.append(internals.at_top_level()) or x)(jnp.ones(1))
    assert seen == [True, False, False, False]


def test_the_cache_keeps_quick_programs_only_meanwhile():
    name, before = "jax_persistent_cache_min_compile_time_secs", jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update(name, 1.0)
    with internals.keeping_every_program():
        during = getattr(jax.config, name)
    after = getattr(jax.config, name)
    jax.config.update(name, before)
    assert (during, after) == (0.0, 1.0)


def test_the_settings_follow_a_context_and_hold_no_address():
    before = internals.trace_settings(), internals.compiler_state()
    with jax.default_matmul_precision("highest"):
        assert internals.trace_settings() != before[0] and internals.compiler_state() != before[1]
    assert (internals.trace_settings(), internals.compiler_state()) == before and " at 0x" not in repr(before[1])


def test_only_jaxs_own_primitives_have_a_text():
    assert internals.plain_text(jax.lax.exp_p) == "exp" and internals.plain_text(type(jax.lax.exp_p)("exp")) is None


def test_the_cache_can_be_made_to_keep_nothing():
    with internals.keeping_no_program():
        assert jax.config.jax_persistent_cache_min_compile_time_secs == np.inf


ALONE = """
import functools, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jaxrel._numerics import jax_internals as internals
cache = internals.cleared_with_jax(functools.lru_cache(abs))
cache(1), jax.clear_caches()
split = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
found = jax.jit(internals.elementwise("marked", abs, lambda x: 3 * x, None, 1))(jax.device_put(np.ones(4), split))
print(cache.cache_info().currsize, found.addressable_data(0))
"""


def test_a_cache_is_cleared_with_jaxs_and_a_split_array_stays_split():
    assert subprocess.check_output([sys.executable, "-c", ALONE], text=True) == "0 [3. 3.]\n"


def test_a_cpu_maps_its_own_function_over_large_arrays(monkeypatch):
    monkeypatch.setattr(internals, "_KNOWN", [])
    function = internals.elementwise("marked", jnp.negative, lambda x: 3 * x, lambda tangent, *_: 5 * tangent, 6)
    small, large = np.ones(3), np.ones((2, 3))
    assert (jax.jit(function)(small) == -1).all() and (jax.jit(jax.vmap(function))(large) == 3).all()
    assert jax.grad(function)(1.0) == 5
    assert "stablehlo.map" not in jax.jit(function).trace(large).lower(lowering_platforms=("cuda",)).as_text()
