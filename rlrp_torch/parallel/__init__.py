"""Share work out among processes and machines. Nothing here knows what the work is."""
