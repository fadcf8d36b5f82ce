"""Lists jobs, cleans up, records a market and tests an account: the work outside any one job."""
