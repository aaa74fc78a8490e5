"""What methods are built from: the state of a replicate, its start and its observers."""
