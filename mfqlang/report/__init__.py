"""Results out: tables, JSON, CSV and plots."""
