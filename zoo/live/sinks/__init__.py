"""The implementations of `Publisher`, one a module: `mqtt` and `opcua`.

To add one, such as a notification, subclass `Publisher`, implement `send_event`, and make it from
its flags in `zoo.cli.connections`.
"""
