"""The findings that name what went wrong when studies were merged, or how the values came about."""
