"""This package holds the trigger, which drives a job while its task occupies no worker."""
