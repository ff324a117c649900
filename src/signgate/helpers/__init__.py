"""Small tools that the rest is built with. None knows what a signature or a key is."""
