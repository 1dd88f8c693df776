"""TextCraft in process: craft a Minecraft item from listed recipes."""
