"""The ring: in one process, on Ray, and over sockets."""
