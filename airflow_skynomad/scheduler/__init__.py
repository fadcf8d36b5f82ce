"""This package holds the scheduling loop. Start reading at `api`, then `loop`."""
