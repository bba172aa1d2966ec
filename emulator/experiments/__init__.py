"""Programs for the rack: the paper's, and those that QGL compiles."""
