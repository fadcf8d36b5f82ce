"""This benchmark runs many jobs in a real triggerer. docs/internals/performance.md explains it."""
