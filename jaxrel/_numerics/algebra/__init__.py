"""Formulas as expressions, so that one which is typed as a paper prints it can be evaluated without rounding.

1. `reading` turns a traced function into an expression of sums, products, exponentials and logarithms.
2. `digits` rewrites it so that nothing cancels in either tail, guided by the `limits` of its parts.
3. `calculus` differentiates and inverts it.
4. `steps` turns it back into JAX operations, which work in logarithms.
"""
