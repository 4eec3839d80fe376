"""What a user keeps: results and their files."""
