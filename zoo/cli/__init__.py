"""The `zoo` command.

`main` picks the verb and imports only its module: `inspect`, `scan`, `fit`, `score`, `watch`,
`calibrate`, `simulate`, `label`, `export` or `demo`. A verb's module has:

- a docstring, which `zoo VERB --help` prints;
- `ARGUMENT`, the name of its positional argument, or "" if it has none;
- `define(values)`, which adds its flags to a fresh `absl.flags.FlagValues`;
- `run(values, argument)`, which does the work.

The verbs share `common_flags` (folders and the seed), `inputs` (reading data), `model_flags`
(choosing a detector), `console` (messages) and `process` (process-wide settings and signals).
`sources` and `connections` serve `watch`, and `distributed` serves `fit`.
"""
