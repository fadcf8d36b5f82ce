"""These simpler policies serve as baselines against which the default policy is compared."""
