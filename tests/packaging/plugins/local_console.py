"""Gives `Local` a console, so that its tasks have links as those of a real cloud do."""

from airflow_skynomad.links import consoles

consoles.output_url = lambda url: url.replace("file://", "https://console.invalid")
consoles.machine_url = lambda zone, token: f"https://console.invalid/{zone.name}"
