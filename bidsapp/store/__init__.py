"""The output folder: names, atomic writers, and the ledger through which results are read."""
