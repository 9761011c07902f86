"""The in-memory types: shapes, and cohorts of visits."""
