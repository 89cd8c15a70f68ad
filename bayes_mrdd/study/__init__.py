"""What designs share."""
