"""The few types and helpers that several parts share. They import no part. Every name here is internal."""
