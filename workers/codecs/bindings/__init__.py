"""C interfaces of the libraries that imagecodecs ships, where its own binding lacks a setting."""
