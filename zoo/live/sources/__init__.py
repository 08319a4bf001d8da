"""The feeds of a live watch: growing files, standard input, folders, MQTT and OPC UA."""
