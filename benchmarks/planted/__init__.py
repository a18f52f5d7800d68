"""Real rows with a planted truth, and synthetic laws that are wide or strongly dependent."""
