"""`hil campaign`: one firmware against many plants, faults and targets. Only `pool` needs Dask."""
