"""The paper's published parameters, and its simulation study."""
