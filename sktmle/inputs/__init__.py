"""Whatever users pass, turned into one checked, immutable sample."""
