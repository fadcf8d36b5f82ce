"""What runs on the machine. Needs only Python 3.10 and the SDK of its bucket."""
