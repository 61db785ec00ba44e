"""Scripts on the public API: the demo, the four papers and the benchmarks."""
