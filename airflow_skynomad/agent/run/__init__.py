"""This package runs the job on the machine, and watches its processes, progress and files."""
