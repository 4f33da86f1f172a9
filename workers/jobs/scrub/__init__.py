"""Reading every stored file again now and then, and the record of those that are damaged."""
