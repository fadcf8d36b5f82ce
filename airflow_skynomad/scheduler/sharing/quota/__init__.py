"""This package queues the tasks that wait for the same quota, with the least slack first."""
