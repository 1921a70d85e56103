"""What is odd about a layout or its data: absent rows, suspect labels, a missing stratum."""
