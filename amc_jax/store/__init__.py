"""What a run keeps on disk: its folder, append-only logs, the ledger and records."""
