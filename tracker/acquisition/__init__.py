"""States and the search: reads the parts' reports, and gives them orders."""
