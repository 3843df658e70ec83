"""Plants, controllers, problems and closed loops."""
