"""Expressions as a list of JAX operations that work in logarithms, so that no part overflows or underflows."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._compile import fast
from jaxrel._compile.barriers import computed_once
from jaxrel._core.arrays import Pair
from jaxrel._numerics.algebra.digits import log_size
from jaxrel._numerics.algebra.expressions import ONE, Expression, add, call, factors, multiply, number, terms
from jaxrel._numerics.algebra.tails import KINDS
from jaxrel._numerics.special import eps, log1mexp, log_huge, log_softplus
from jaxrel._numerics.stirling import log_beta

Step = tuple[Any, ...]
"""An operation's name, a setting, and the places of the earlier steps whose results it takes."""
_LOGARITHMS = ("log1mexp", "softplus", "log1p", "log_tail")


def is_plain(e: Expression) -> bool:
    """Whether plain arithmetic gives it, with no exponential that could overflow."""
    return e.op in ("number", "variable", "call", "log") or (e.op in ("sum", "product") and all(map(is_plain, e.args)))


def _weight(e: Expression) -> Expression:
    """Its plain factors that may pass through 0, where their logarithms would have no derivative."""
    return multiply((x, power) for x, power in factors(e)[1] if is_plain(x) and not x.sign and power > 0)


def _is_variable_less_one(e: Expression) -> bool:
    return e.op == "expm1" and e.args[0].op == "log" and e.args[0].args[0].op == "variable"


def _is_log_of_power(e: Expression) -> bool:
    """Whether it is (b - 1) log G for a parameter b, as many a log density has. Neither factor overflows."""
    pairs = itertools.permutations(e.args) if e.data == (1, 1) else ()
    return any(_is_variable_less_one(power) and base.op in _LOGARITHMS for power, base in pairs)


def _with_log_beta(e: Expression) -> Expression:
    """The same sum, with each log Gamma(a) + log Gamma(b) - log Gamma(a + b) as one term. Apart they cancel."""
    logs = {term.args[0]: k for k, term in terms(e) if term.op == "call" and term.data == ("lgamma", None)}
    for (a, k), (b, other) in itertools.combinations(logs.items(), 2):
        if a.sign > 0 and b.sign > 0 and k == other == -logs.get(a + b, 0.0):
            apart = call("lgamma", a) + call("lgamma", b) - call("lgamma", a + b)
            return _with_log_beta(add([(1.0, e), (-k, apart), (k, call("log_beta", a, b))]))
    return e


class Writer:
    """Gathers the steps. Numbers that a user may edit are inputs, so that the same steps serve them all."""

    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self.numbers: list[float] = []
        self._written: dict[Expression, int] = {}

    def _step(self, name: str, *places: int, setting: Any = None) -> int:
        return self.steps.setdefault((name, setting, *places), len(self.steps))

    def value(self, e: Expression) -> int:
        if e not in self._written:
            self._written[e] = self._value(e)
        return self._written[e]

    def _value(self, e: Expression) -> int:
        match e.op:
            case "number" if abs(e.data) in (0, 1):
                return self._step("constant", setting=e.data)
            case "number":
                self.numbers.append(e.data)
                return self._step("number", setting=len(self.numbers) - 1)
            case "variable":
                return self._step("variable", setting=e.data)
            case "sum":
                scaled = [self._scaled(k, self.value(term)) for k, term in terms(_with_log_beta(e))]
                return functools.reduce(functools.partial(self._step, "add"), scaled)
            case "product" if _is_log_of_power(e):
                return self._step("multiply", *map(self.value, e.args))
            case "product" if not is_plain(e) and (weight := _weight(e)) != ONE:
                return self._step("multiply", self.value(weight), self.value(e / weight))
            case "product" if sum(not is_plain(x) for x in e.args) > 1 or self._is_monomial(e):
                return self._signed(e, self._step("exp", self._log(e)))
            case "product":
                raised = [self._step("power", self.value(x), setting=power) for x, power in factors(e)[1]]
                return functools.reduce(functools.partial(self._step, "multiply"), raised)
            case "log":
                return self._log_of(e.args[0])
            case "log1mexp":
                return self._step("log1mexp", self.value(e.args[0]), self._log(e.args[0]))
            case "log_tail":
                return self._step("item", self._tails(e), setting=int(e.data[1]))
        return self._step(e.op, *map(self.value, e.args), setting=e.data)

    @staticmethod
    def _is_monomial(e: Expression) -> bool:
        """Whether a product has a factor that can underflow while another overflows, and a logarithm to hand."""
        return not is_plain(e) and all(x.sign or is_plain(x) for x in e.args) and bool(e.sign)

    def _tails(self, e: Expression) -> int:
        return self._step("tails", *map(self.value, e.args), setting=e.data[0])

    def _scaled(self, k: float, place: int) -> int:
        if abs(k) == 1:
            return place if k == 1 else self._step("negative", place)
        return self._step("multiply", self.value(number(k)), place)

    def _signed(self, e: Expression, size: int) -> int:
        return self._scaled(e.sign, size) if e.sign else self._step("multiply", self.sign(e), size)

    def _log(self, e: Expression) -> int:
        return self.value(log_size(e))

    def _log_of(self, e: Expression) -> int:
        """log |e|, for an e that `log_size` cannot take apart."""
        if e.op == "variable" and e.sign > 0:
            return self._step("log_variable", setting=e.data)
        if is_plain(e):
            return self._step("log" if e.sign > 0 else "log_abs", self.value(e))
        match e.op:
            case "sum" if len(e.args) > 1:
                return self._step("item", self._sum_in_logs(e), setting=0)
            case "sum" | "product":
                return self._log(e)
            case "expm1" | "log1mexp":
                return self._step(f"log_of_{e.op}", self.value(e.args[0]), self._log(e.args[0]))
            case "softplus":
                return self._step("log_of_softplus", self.value(e.args[0]))
            case "log1p":
                return self._step("log_of_log1p", self.value(e), self._log(e.args[0]))
        other = self._step("item", self._tails(e), setting=int(not e.data[1]))
        return self._step("log_of_log1p", self.value(e), other)

    def _sum_in_logs(self, e: Expression) -> int:
        sizes = [number(k) * term / _weight(term) for k, term in terms(e)]
        weights = [
            self._step("multiply", self.sign(x), self.value(_weight(term)))
            for x, term in zip(sizes, e.args, strict=True)
        ]
        return self._step("sum_in_logs", *map(self._log, sizes), *weights)

    def sign(self, e: Expression) -> int:
        coefficient, own = factors(e)
        if e.sign:
            return self.value(number(e.sign))
        if own != [(e, 1)]:
            odd = [self.sign(factor) for factor, power in own if power % 2] or [self.value(ONE)]
            product = functools.reduce(functools.partial(self._step, "multiply"), odd)
            return self._scaled(math.copysign(1, coefficient), product)
        if e.op in ("expm1", "log1p"):
            return self.sign(e.args[0])
        if e.op == "sum" and not is_plain(e):
            return self._step("item", self._sum_in_logs(e), setting=1)
        return self._step("sign", self.value(e))

    def provided(self, place: int, positive: Sequence[Expression]) -> int:
        """That result, or NaN where one of these is negative."""
        for e in positive:
            place = self._step("provided", place, self.sign(e))
        return place


def _log1mexp(x: Array, log_x: Array) -> Array:
    tiny = log_x < math.log(eps())
    return jnp.where(tiny, log_x, log1mexp(jnp.where(tiny, 1.0, jnp.minimum(x, 1e4))))


def _log_of_log1mexp(x: Array, log_x: Array) -> Array:
    # The inner call is the one that gives the value too, so that XLA makes it once.
    large = x > -math.log(eps())
    return jnp.where(large, -x, fast.log(jnp.where(large, 1.0, -_log1mexp(x, log_x))))


def _log_of_log1p(value: Array, log_x: Array) -> Array:
    tiny = log_x < math.log(eps())
    return jnp.where(tiny, log_x, fast.log(jnp.where(tiny, 1.0, jnp.abs(value))))


def _log1p(x: Array, far: Array) -> Array:
    near = jnp.abs(x) < 0.5
    return jnp.where(near, fast.log1p(jnp.where(near, x, 0.0)), far)


def _softplus(x: Array) -> Array:
    return jnp.where(x > 0, x, 0.0) + fast.log1p(fast.exp(jnp.where(x > 0, -x, x)))


def _sum_in_logs(*inputs: Array) -> Pair:
    """The logarithm of the size of a sum, and its sign, from logarithms and then weights. One that cancels is tiny."""
    logs, weights = inputs[: len(inputs) // 2], inputs[len(inputs) // 2 :]
    shift = lax.stop_gradient(jnp.maximum(functools.reduce(jnp.maximum, logs), -jnp.finfo(logs[0].dtype).max))
    terms = [weight * fast.exp(x - shift) for weight, x in zip(weights, logs, strict=True)]
    total, noise = sum(terms), lax.stop_gradient(eps() * sum(map(jnp.abs, terms)))
    clear = ~(jnp.abs(total) < 64 * noise)
    # Each term is as rough as its logarithm is large, and rounding alone must not make the sum negative.
    is_negative = total < -(64 + 4 * jnp.abs(shift)) * noise
    return shift + fast.log(jnp.where(clear, jnp.abs(total), noise)), jnp.where(is_negative, -1.0, 1.0)


def _call(setting: tuple[Any, int | None], *inputs: Array) -> Array:
    operation, place = setting
    function: Any = _NAMED[operation] if isinstance(operation, str) else operation
    if place is None:
        return function(*inputs)
    moved = jnp.broadcast_to(inputs[place], jnp.broadcast_shapes(*map(jnp.shape, inputs)))
    return jax.jvp(lambda x: function(*inputs[:place], x, *inputs[place + 1 :]), (moved,), (jnp.ones_like(moved),))[1]


_NAMED = {"lgamma": lambda x: computed_once(lax.lgamma(x)), "log_beta": lambda a, b: computed_once(log_beta(a, b))}
"""These mostly read only parameters. Without `computed_once`, XLA would repeat their long series in every row."""
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "multiply": operator.mul,
    "negative": operator.neg,
    "exp": fast.exp,
    "expm1": fast.expm1,
    "log": fast.log,
    "log_abs": lambda x: fast.log(jnp.maximum(jnp.abs(x), math.exp(-log_huge()))),
    "sign": lambda x: jnp.where(x < 0, -1.0, 1.0),
    "sum_in_logs": _sum_in_logs,
    "softplus": _softplus,
    "log1p": _log1p,
    "log1mexp": _log1mexp,
    "log_of_softplus": log_softplus,
    "log_of_log1p": _log_of_log1p,
    "log_of_log1mexp": _log_of_log1mexp,
    "log_of_expm1": lambda x, log_x: jnp.maximum(x, 0.0) + _log1mexp(jnp.abs(x), log_x),
    "provided": lambda value, sign: value + jnp.where(sign < 0, jnp.nan, 0.0),
}
_WITH_SETTING: dict[str, Callable[..., Any]] = {
    "constant": lambda value: jnp.full((), value),
    "power": lambda power, x: x if power == 1 else lax.integer_pow(x, power),
    "item": lambda index, pair: pair[index],
    "tails": lambda kind, *inputs: KINDS[kind].log_tails(*inputs),
    "call": _call,
}


def run(
    steps: Sequence[Step], wanted: Sequence[int], numbers: Any, values: Mapping[str, object], logs: Mapping[str, Array]
) -> list[Array]:
    """The results of the ``wanted`` steps. ``logs`` has the logarithms of any variables that are known exactly."""
    results: dict[int, Any] = {}

    def result(place: int) -> Any:
        if place not in results:
            name, setting, *places = steps[place]
            inputs = list(map(result, places))
            if name == "log_variable":
                results[place] = jnp.asarray(logs[setting], float) if setting in logs else fast.log(values[setting])
            elif name in ("number", "variable"):
                results[place] = jnp.asarray((numbers if name == "number" else values)[setting], float)
            else:
                results[place] = (
                    _OPERATIONS[name](*inputs) if name in _OPERATIONS else _WITH_SETTING[name](setting, *inputs)
                )
        return results[place]

    return list(map(result, wanted))
