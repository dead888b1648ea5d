"""Building a design from a Dask DataFrame, one partition at a time.

The rows never come to the client. Each worker codes its own partitions, and returns summaries that
can be merged: counts, levels, means and cross-products.

    build             the steps, in order
    learn_levels      a first pass, if levels or a transform's state must be learnt
    partition_reader  the main pass, which gives the moments; and the later passes of the fit
    map_reduce        runs one pass
    pickling          lets patsy's objects travel to the workers
"""
