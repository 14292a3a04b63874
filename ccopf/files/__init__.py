"""Files in general: text tables as people save them, and folders written whole or not at all."""
