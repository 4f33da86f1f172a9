"""What the store holds: instances, their files, the resolver and the search index."""
