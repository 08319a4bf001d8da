"""The outputs of a run: the files beside scores.csv, and a self-contained HTML report.

`outputs` fills the output folder. For the report it feeds a `builder.ReportBuilder`, which picks
one of four kinds and returns a list of `page.Section`s. `page` renders those from `templates/`.

| Kind of data | Report | Its parts |
|---|---|---|
| A table of signals | `signals` | `summary` thins the rows; `geometry` and `plots` draw them |
| A fleet of assets | `fleet` | `timelines`, and `signals` for the worst assets |
| A fixed camera | `camera` | `daily` |
| Images of modules | `gallery` | |

`findings` (with `finding_charts`), `event_metrics`, `calibration` and `sections` serve several
kinds. `formats`, `pictures`, `svg` and `downsampling` are the tools that all of them share.
"""
