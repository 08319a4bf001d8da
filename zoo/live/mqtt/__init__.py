"""MQTT: `link` keeps a connection, `feed` reads from it, and `publisher` writes to it."""
