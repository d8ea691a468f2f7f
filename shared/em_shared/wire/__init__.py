"""What travels between processes, and the rules of the channels and servers that carry it."""
