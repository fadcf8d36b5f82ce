"""This module lets `python -m airflow_skynomad.cli` run the `skynomad` command."""

from airflow_skynomad.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
