"""One module or folder for each detector."""
