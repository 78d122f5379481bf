"""The paper's examples, and small model files."""
