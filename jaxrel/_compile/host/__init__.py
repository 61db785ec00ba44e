"""A program's first calls, run with NumPy.

Compiling a program takes several times as long as tracing it, and far longer than running it on a small sample. So
`translation` turns the traced program into a `Routine`, a list of NumPy steps, and that runs at once. Only a loop that
proves to be real work is compiled, by itself. `first_calls` decides when the whole program is worth compiling.

Nothing here knows an algorithm. The steps are those that JAX traced, so both routes compute the same thing.
"""
