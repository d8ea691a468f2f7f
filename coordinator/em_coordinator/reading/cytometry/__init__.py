"""What flow cytometry adds to a table: FCS keywords, spillover and transforms."""
