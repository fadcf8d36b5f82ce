"""Runs jobs as pods on a team's own Kubernetes cluster."""
