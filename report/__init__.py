"""Disclosure control, tables, figures and the HTML page. Every name here is internal."""
