"""Building a database from the stored files alone: `listing`, `headers`, `catalog`, and then `install`."""
