"""Drawing on Matplotlib axes, for the library and the report. Every name here is internal."""
