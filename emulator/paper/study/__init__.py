"""The campaign of Ristè et al., and its figures, tables and claims."""
