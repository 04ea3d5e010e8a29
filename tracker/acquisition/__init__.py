"""States, the search and warnings: reads the beliefs, and gives the other parts their orders."""
