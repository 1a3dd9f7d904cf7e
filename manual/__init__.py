"""What builds the manual: its site and its pictures."""
