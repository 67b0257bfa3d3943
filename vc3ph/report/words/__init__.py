"""What the figures of merit mean, in sentences."""
