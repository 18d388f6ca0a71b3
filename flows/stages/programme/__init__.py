"""The stages of a programme. Each indicator goes through the stages of a study, and one overview joins them."""
