"""From recorded averages to visibilities that can be published."""
