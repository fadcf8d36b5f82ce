"""Many jobs in a real triggerer on Postgres. docs/internals/performance.md has the method."""
