"""This package defines the interface to a cloud, and has a folder for each built-in cloud."""
