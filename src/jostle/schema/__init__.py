"""What results look like, for those who write them and those who read them."""
