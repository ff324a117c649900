"""What the formats are built of."""
