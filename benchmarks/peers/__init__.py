"""The other packages that the benchmarks run."""
