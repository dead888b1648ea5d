"""Reading the caller's table, whichever library holds it and however its columns are stored."""
