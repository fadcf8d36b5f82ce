"""Google Cloud: Compute Engine, Cloud Storage and the Billing Catalog."""
