"""This package lists a batch's files, splits them into shards and adds up the shards' results.

Its functions block, so they must not be called on an event loop.
"""
