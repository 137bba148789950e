"""Names, atomic writers and exports."""
