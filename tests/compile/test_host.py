"""A program's first calls on the host: the results that XLA gives, and a compiler only where it pays."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

import jaxrel as rel
from jaxrel import families, losses, methods, targets
from jaxrel._compile.host import first_calls
from jaxrel._compile.programs import program
from tests.support import KEY, close, compilations, compiling_every_call, needs_a_cpu, needs_private_parts, quiet

pytestmark = [needs_a_cpu, needs_private_parts]
EDGES = np.array([-np.inf, -1e30, -800, -2.5, -2, -1, -0.5, -0.0, 0, 1e-30, 0.5, 1, 1.5, 3, 720, 1e30, np.inf, np.nan])


@pytest.fixture(autouse=True)
def as_shipped(monkeypatch):
    monkeypatch.setattr(first_calls, "MOST_CALLS", 10)
    monkeypatch.setattr(first_calls, "MOST_WORK", 0.25)


def agree(function, *inputs, rtol=1e-12, atol=0.0, compiles=0):
    with compilations(on_host=False) as seen:
        ours = program(lambda *given: function(*given))(*inputs)
    assert len(seen) == compiles
    for found, right in zip(*map(jax.tree.leaves, (ours, jax.jit(function)(*inputs))), strict=True):
        assert (found.shape, found.dtype) == (right.shape, right.dtype)
        np.testing.assert_allclose(found, right, rtol=rtol, atol=atol)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_functions_of_one_number_at_the_edges(dtype, rtol):
    names = """abs acos acosh asin asinh atan atanh cbrt ceil cosh digamma erf erf_inv erfc exp exp2 expm1 floor
        is_finite log log1p logistic neg round rsqrt sign sinh sqrt square tanh"""
    others = [jnp.round, lambda x: x**3, lambda x: x**-2, lambda x: x**0, lambda x: x.astype(np.int32)]
    functions = [*(getattr(lax, name) for name in names.split()), *others, lambda x: x.astype(bool)]
    agree(lambda x: [function(x) for function in functions], EDGES.astype(dtype), rtol=rtol)
    # XLA's own lgamma(1) is a rounding error away from 0.
    agree(lax.lgamma, EDGES.astype(dtype), rtol=rtol, atol=10 * np.finfo(dtype).eps)
    functions += [lax.sin, lax.cos, lax.tan, special.log_ndtr, lambda x: special.polygamma(1, x), special.ndtri]
    agree(lambda x: [function(x) for function in functions], dtype(0.3), rtol=rtol)


def test_functions_of_two_numbers_at_the_edges():
    names = ["add", "sub", "mul", "div", "pow", "rem", "max", "min", "atan2", "eq", "ne", "lt", "le", "gt", "ge"]
    functions = [*(getattr(lax, name) for name in names), jnp.logaddexp, lambda x, y: lax.clamp(y, x, 2.0)]
    agree(lambda x, y: [function(x, y) for function in functions], *np.meshgrid(EDGES, EDGES))
    whole = np.meshgrid(*2 * [np.array([-7, -2, -1, 0, 1, 2, 7], np.int32)])
    agree(lambda i, j: [lax.div(i, j), lax.rem(i, j), i // j, i % j, i & j, i ^ ~j, lax.pow(1.0 * i, j)], *whole)


def test_a_subnormal_result_is_zero_as_in_xla():
    tiny = program(lambda x: (jnp.exp(x), jnp.exp(x / 2) ** 2))(np.array([-720.0, -700.0]))
    close(tiny, 2 * [[0.0, np.exp(-700.0)]], rtol=1e-12)


def test_operations_on_whole_arrays():
    def many(x, y):
        odd = y.at[1].set(jnp.nan).at[3].set(y[0])
        return [
            *(f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.argmin, jnp.cumsum, jnp.sort) for axis in (0, 2)),
            *(f(odd) for f in (jnp.argsort, jnp.argmax, jnp.min, lax.cummax, lambda z: lax.top_k(z[2:], 2))),
            *(lax.cumlogsumexp(x, 1, reverse=True), jnp.any(x > 1, 1), jnp.sum(x > 0, dtype=np.int32)),
            *(jnp.einsum("abc,c->ba", x, y), jnp.einsum("abc,adc->adb", x, x), jnp.outer(y, y), y @ y),
            *(lax.pad(x, 9.0, [(1, 0, 0), (-1, 2, 1), (0, -2, 2)]), x[::-1, 1:, ::2], x.transpose(2, 0, 1).ravel()),
            *(jnp.stack([y, y], 1), jnp.split(x, [1, 1], 2), jnp.tile(y, (2, 2)), jnp.unstack(x, axis=1), jnp.diag(y)),
            *(jnp.searchsorted(jnp.sort(odd), y), jnp.interp(x, jnp.sort(y), y), jnp.sum(x[:0], 0), x[:, :0] @ y),
            *(jnp.broadcast_to(y[:, None], (2, 4, 3)) * 2, lax.sort((y > 0, odd, y), num_keys=2), jnp.zeros((2, 1))),
            lax.select_n(jnp.argmax(x, 1).astype(np.int32), *jnp.unstack(x, axis=1)),
        ]

    rng = np.random.default_rng(0)
    agree(many, rng.normal(size=(2, 3, 4)), rng.normal(size=4))


def indexed(x, i, j):
    def of_one(table, row, column):
        return table[row], table.at[row, column].add(1.0), lax.dynamic_slice(table, (row, column), (2, 2))

    places = x.at[i], x.at[:, j], x.at[i, 1:, j], x.at[i[:, None], j]
    return [
        *(place.get(mode=mode) for place in places for mode in ("fill", "clip")),
        *(place.add(2.0, mode=mode) for place in places for mode in ("drop", "clip")),
        *(change(0.5) for place in places for change in (place.set, place.max, place.mul)),
        *(jax.vmap(of_one)(x, i, j), of_one(x[0], i[0], j[0]), lax.dynamic_update_slice(x, -x[:2, :2], (*i[:2], j[0]))),
        jax.grad(lambda y: jnp.sum(y[i, j] ** 2))(x),
    ]


INDEXED = program(indexed), jax.jit(indexed)
PLACES = st.lists(st.integers(-6, 6), min_size=3, max_size=3).map(np.array)


@given(PLACES, PLACES)
def test_indices_inside_and_outside_an_array(i, j):
    x = np.arange(60.0).reshape(3, 4, 5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(first_calls, "MOST_CALLS", np.inf)
        patch.setattr(first_calls, "MOST_WORK", np.inf)
        jax.tree.map(np.testing.assert_array_equal, *(function(x, i, j) for function in INDEXED))


def test_loops_and_branches():
    def halvings(x):
        return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + jnp.ones(2)), (x, jnp.zeros(2)))

    def many(x):
        running = [lax.scan(lambda c, y: (c * y, (c, x)), 1.0, x, reverse=back) for back in (False, True)]
        branches = [lax.switch(k, [jnp.sqrt, jnp.log, jnp.exp], x) for k in (-1, jnp.argmax(x), 1)]
        return halvings(x[2]), jax.vmap(halvings)(x), running, branches, lax.map(jnp.sin, x[:0])

    agree(many, np.array([0.5, 3.0, 40.0]))


def test_an_operation_with_no_rule_is_compiled_alone():
    agree(lambda x: 2 * jnp.convolve(x + 1, x), np.arange(4.0), compiles=1)


def test_a_loop_that_is_real_work_is_compiled_alone():
    def count(limit):
        return 2 * lax.while_loop(lambda x: x < limit, lambda x: x + 1, 0.0)

    agree(count, 100.0)
    agree(count, 1e6, compiles=1)
    agree(lambda x: 2 * lax.fori_loop(0, 10**6, lambda _, y: y + x, 0.0), 1.0, compiles=1)


def test_a_table_too_large_to_hold_is_left_to_xla():
    agree(lambda x: jnp.sum(x[:, None] < x, axis=1), np.arange(4100.0), compiles=1)


def test_a_repeated_call_is_compiled_once():
    double, counts = program(lambda x: 2 * x), []
    for x in range(15):
        with compilations(on_host=False) as seen:
            assert float(double(float(x))) == 2 * x
        counts.append(len(seen))
    assert counts == [0] * 10 + [1] + [0] * 4


def test_a_key_gives_the_same_draws_at_every_call():
    def draw(key):
        return jnp.exp(jax.random.normal(key, (500,)))

    call = program(draw)
    assert all(np.array_equal(*pair) for pair in itertools.pairwise(call(KEY) for _ in range(12)))


def test_a_print_in_a_users_function_is_kept(capsys):
    jax.block_until_ready(program(lambda x: jax.debug.print("seen {}", x) or x)(2.0))
    jax.effects_barrier()
    assert capsys.readouterr().out == "seen 2.0\n"


def test_a_result_does_not_share_memory_with_the_callers_array():
    x = np.zeros(1000)
    same, part = program(lambda x: (x, x[8:]))(x)
    x += 1
    assert not same.any() and not part.any()


def test_derivatives_of_every_order_and_direction():
    def plain(x, y):
        total = lax.scan(lambda c, z: (jnp.sin(c * z) + y, None), y, x)[0]
        return {"value": total * x, "count": jnp.sum(x > 0), "still": lax.stop_gradient(x) * 0}

    def through(function):
        # The root has an infinite slope at 0, which must not meet a change of 0.
        return lambda x: (lambda found: found["value"] + jnp.sqrt(found["still"]))(function(x, x[0]))

    x, forward, reverse = np.array([0.3, -1.2]), jax.jacfwd, jax.jacrev
    first, second = jax.jit(forward(through(plain)))(x), jax.jit(jax.hessian(through(plain)))(x)
    ours = through(program(plain))
    with compilations(on_host=False) as seen:
        close([forward(ours)(x), reverse(ours)(x)], [first] * 2, rtol=1e-12)
        for outer, inner in itertools.product([forward, reverse], repeat=2):
            close(outer(inner(ours))(x), second, rtol=1e-12)
    assert not any("plain" in name or "apply" in name for name in seen)
    pull = jax.vjp(ours, x)[1]
    close(jax.jit(pull)(x)[0], x @ first, rtol=1e-12)
    close(jax.linear_transpose(pull, x)((x,))[0], first @ x, rtol=1e-12)


TYPED = families.Family("typed", ["a", "b"], cdf=lambda t, p: 1 - (1 - jnp.exp(-p["b"] / t)) ** p["a"])
TIMES = np.array([0.21, 0.33, 0.38, 0.52, 0.57, 0.66, 0.74, 0.91, 0.98, 1.12, 1.31, 1.44, 1.69, 2.02, 2.61])
PRIOR = dict.fromkeys("ab", dist.Gamma(2.0, 1.0))


def test_no_target_loss_or_method_compiles_a_likelihood():
    data = rel.LifeData.from_times(TIMES)
    with compilations(on_host=False) as seen:
        fit, post = rel.mle(TYPED, data), rel.posterior(TYPED, data, PRIOR)
        means = [rel.posterior(TYPED, data, PRIOR, method).estimate("b") for method in (methods.TierneyKadane(), None)]
        for target in (targets.reliability(0.5), targets.quantile(0.1)):
            for low, high in (fit.interval(target, kind="profile"), post.interval(target, kind="hpd")):
                assert float(low) < float(post.estimate(target, losses.Linex(1.0))) < float(high)
    assert seen == []
    close(*means, rtol=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("times", "failed"),
    [(TIMES, True), (np.ones(15), True), (TIMES, np.arange(15) < 1), (1e150 * TIMES, True), (TIMES**-9, TIMES < 1)],
    ids=["ordinary", "all tied", "one failure", "a huge unit", "at odds with the model"],
)
def test_both_routes_give_the_same_values_and_statuses(times, failed):
    def answers():
        data, target = rel.LifeData.from_times(times, np.broadcast_to(failed, 15)), targets.quantile(0.1)
        fit, post = rel.mle(TYPED, data), rel.posterior(TYPED, data, PRIOR)
        questions = [fit.estimate, lambda x: fit.interval(x, kind="profile"), post.estimate, post.interval]
        found = [rel.with_status(question)(target) for question in questions]
        return [fit.status, post.status, *(status for _, status in found)], np.hstack([value for value, _ in found])

    with quiet(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(first_calls, "MOST_WORK", np.inf)
        statuses, values = answers()
        with compiling_every_call():
            compiled_statuses, compiled_values = answers()
    assert statuses == compiled_statuses
    np.testing.assert_allclose(values, compiled_values, rtol=1e-8)
