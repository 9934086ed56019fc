"""The backscatter device (bd), or tag, as its microcontroller sees the world. No files, sockets or clocks."""
