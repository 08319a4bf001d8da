"""Helpers that know no detector and no data.

Storage: `files` writes a file atomically, `csv_writer` writes tables, `checkpoints` saves arrays
with Orbax, and `locking` keeps a second writer out of a model's folder.

Parallelism: `devices` shards arrays and steps over a mesh, `hosts` coordinates the processes of
`jax.distributed`, and `jax_compat` holds every use of JAX's private modules.

`spans` measures windows in rows or in time, and `text` handles names in messages.
"""
