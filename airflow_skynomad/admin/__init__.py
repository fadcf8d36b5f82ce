"""What commands do outside a job: list, clean up, record a market, and try an account."""
