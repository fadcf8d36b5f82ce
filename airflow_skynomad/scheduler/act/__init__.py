"""This package launches and stops machines, moves data to them, and delivers the results."""
