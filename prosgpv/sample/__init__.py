"""The numbers, however they are held: dense, sparse, reduced or partitioned."""
