"""Run folders: manifest, publishing, verification and comparison. Every name here is internal."""
