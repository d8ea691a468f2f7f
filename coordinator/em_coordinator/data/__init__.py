"""The Dataset that every fit takes, and its rows in memory, on disk or on Dask."""
