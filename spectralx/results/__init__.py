"""What a result is: its variables, its record, and sums of results."""
