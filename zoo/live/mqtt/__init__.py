"""The MQTT connection, which `sources.mqtt` and `sinks.mqtt` both subclass. It needs paho-mqtt."""
