"""Run a search over a batch: staging past JAX's transforms, tiles, lanes, shards and platforms."""
