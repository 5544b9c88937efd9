"""One module per command. Each defines `command`, and imports the heavy parts only when it runs."""
