"""The sparse sweep on an accelerator: as one fused kernel where that works, else in plain XLA."""
