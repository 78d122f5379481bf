"""What every one-call function runs under: its seed, devices, budget, costs and supervisor."""
