"""Saves the job's state while it runs.

`saver` scans the disk, `instants` or `commits` chooses when to take a snapshot, `snapshotter` sets
the files aside, and `publisher` uploads them.
"""
