"""Turns scores into thresholds.

`xltt.calibrate` is the entry point. It validates its input (`samples`), picks candidate thresholds
(`grid`), states each risk as a hypothesis (`risks`), tests them with `kernels.ltt`, and returns
`Thresholds`. `drift` tells when later scores no longer resemble these, and `classic` has the usual
rules, for comparison.
"""
