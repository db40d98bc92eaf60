"""``compress``, and the rules that plan its ranks."""
