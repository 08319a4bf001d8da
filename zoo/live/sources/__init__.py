"""The implementations of `Feed`, one a module.

`file` follows a growing file, `pipe` standard input, `folder` a camera's frames, `mqtt` a topic and
`opcua` nodes of a server. The last two need optional packages, so nothing is imported here.
"""
