"""A fit from rows to result: blocks, race, loop and stopping."""
