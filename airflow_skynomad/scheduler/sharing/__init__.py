"""What tasks tell each other: market history, earlier runs and queues for quota."""
