"""What a report says, apart from its format."""
