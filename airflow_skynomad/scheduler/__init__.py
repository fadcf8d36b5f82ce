"""The one loop, its journal and lease, and the ledger of costs."""
