"""Runs the campaign of Ristè et al., and writes its figures, tables and claims."""
