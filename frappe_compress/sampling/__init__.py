"""The inputs that blocks are fitted to, planned with and judged on."""
