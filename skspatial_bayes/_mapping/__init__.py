"""What maps and displays share: from places on a map to the rows and answers of a model."""
