"""The rules that are applied to staged tables, and what they count."""
