"""What is known of a job: its journal, the lease on it, and what follows from them."""
