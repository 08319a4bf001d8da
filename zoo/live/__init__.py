"""Runs a model unattended: scores each sample as it comes, learns from it, and survives a crash.

    Feed -> watch_feed -> Watcher -> scores.csv, alarms.csv and each Publisher

`protocols` defines the two extension points. A `Feed` brings samples; those in `sources` do only
I/O, and leave the parsing to `zoo.readers.tables.incremental`. A `Publisher` sends scores and
alarms on; they are in `sinks`.

`watch_feed` is the loop for a source that goes on, and `watch_file` for one that has an end. Both
drive a `watcher.Watcher`, which owns the model and keeps three things consistent with its
checkpoints: the output files (`csv_log`), the samples since the last checkpoint (`journal`), and
the alarms (`alarms`). Before scoring, `order` drops late and repeated samples, and `peers` lets a
fleet's rows wait for each other. `skips` counts all that is left out.

`mqtt` and `opcua` hold the connection that each protocol's feed and publisher share, on top of
`reconnector` and `addresses`.
"""
