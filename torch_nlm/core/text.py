"""Text from files and users, made safe to print."""


def printable(text: str) -> str:
    """Escape the characters that a terminal would obey, such as those in a file's name."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
