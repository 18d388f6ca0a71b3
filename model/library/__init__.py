"""The methods of `FrailtyCWM`, by what they are for. Their examples use the `patients` and `model` of its own."""
