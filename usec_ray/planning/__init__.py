"""Pure maths: placements, loads, filling and speed estimates."""
