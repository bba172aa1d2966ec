"""The Python interface: the job of each command, with objects in and typed objects out."""
