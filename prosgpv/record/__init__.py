"""What a fit found, as plain data, and what the user must be warned of."""
