"""What a controller guarantees, and its figures of merit."""
