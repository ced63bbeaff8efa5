"""The site's history: each tick goes into a step's row, and rows add up to an account."""
