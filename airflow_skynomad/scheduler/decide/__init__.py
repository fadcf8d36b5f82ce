"""What the policy is shown, and what may be tried of its answer."""
