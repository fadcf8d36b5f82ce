"""What runs on the machine. Needs only Python 3.10 and the SDK of its bucket.

Start at `lifecycle/launch`, one machine's life. `protocol` is what it shares with the driver.
"""
