"""A real Kubernetes control plane on loopback, and a stand-in for its nodes' kubelets."""
