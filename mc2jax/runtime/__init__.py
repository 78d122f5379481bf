"""What every one-call function runs under: its seed, devices, budget, policy and supervisor."""
