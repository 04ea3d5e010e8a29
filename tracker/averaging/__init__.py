"""A window's sums, and the average that is fitted to them."""
