"""What `sources.opcua` and `sinks.opcua` share. It needs asyncua.

`link` keeps a session open, `nodes` parses and looks up node ids, and `variants` converts scores
to a node's data type.
"""
