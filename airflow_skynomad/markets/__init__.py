"""This package represents spot markets as data, either recorded or generated from a seed."""
