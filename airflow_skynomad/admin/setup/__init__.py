"""What an account needs before its first job. `policies/` is the one source of the rights."""
