"""Decides whether the decoder and the links keep pace with a circuit's rounds."""
