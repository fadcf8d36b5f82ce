"""The trigger, which drives a job while its task holds no worker."""
