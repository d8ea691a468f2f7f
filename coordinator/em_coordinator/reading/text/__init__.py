"""How people write tables as text: encodings, separators, headers and numbers."""
