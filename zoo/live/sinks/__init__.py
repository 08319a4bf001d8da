"""The publishers of a live watch: MQTT and OPC UA."""
