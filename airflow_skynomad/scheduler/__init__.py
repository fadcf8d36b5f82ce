"""The one loop. Start at `api`, then `loop`."""
