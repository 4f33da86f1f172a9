"""Running pulls: the search for studies, and the fetching of each."""
