"""What molecules do, apart from any file format or engine: species, reactions, events and formulas."""
