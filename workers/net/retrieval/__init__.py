"""Finding and fetching what a peer holds, whichever protocol it speaks."""
